"""The benchmarks behind docs/benchmarks.md."""

import os

# Before numpy loads, as in the product.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
