"""The command line."""

import os

# Here, so that it comes before any command's import of numpy. On contended cores a second BLAS thread makes small
# products many times slower.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
