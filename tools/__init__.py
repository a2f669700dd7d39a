"""Developers' tools. They are not installed with the product."""

import os

# Before numpy loads, as in the product.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
