"""Compiles the kernels ahead of their first use."""

import logging

from companion.vision.compiled import cache, load_kernels

logging.basicConfig(level=logging.INFO, format="%(message)s")
if not cache.is_complete():
    load_kernels()
