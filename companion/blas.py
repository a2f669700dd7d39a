"""Keeps OpenBLAS on one thread while the estimator runs inside a user's program.

The filters' matrices are small. On a busy computer, BLAS's threads spend far longer waiting for each other than they
save, and the estimator runs several times slower. The command avoids that with an environment variable, but a library
cannot: numpy may be loaded already, and the program may want threads for its own work.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from itertools import product
from typing import NamedTuple

# The wheels of numpy and scipy each bring their own OpenBLAS, which these extension modules are linked to.
_LINKED_MODULES = "numpy.linalg._umath_linalg", "scipy.linalg.cython_blas"


class ThreadPool(NamedTuple):
    size: Callable[[], int]
    resize: Callable[[int], object]


@cache
def thread_pools() -> list[ThreadPool]:
    """Empty for any other BLAS, which is then left as it is."""
    pools = []
    for module, prefix, suffix in product(_LINKED_MODULES, ("scipy_", ""), ("64_", "")):
        with suppress(ImportError, OSError, AttributeError):
            library = ctypes.CDLL(import_module(module).__file__)
            size, resize = (library[f"{prefix}openblas_{verb}_num_threads{suffix}"] for verb in ("get", "set"))
            pools.append(ThreadPool(size, resize))
    return pools


@contextmanager
def one_blas_thread() -> Iterator[None]:
    larger = [(pool, size) for pool in thread_pools() if (size := pool.size()) > 1]
    for pool, _ in larger:
        pool.resize(1)
    try:
        yield
    finally:
        for pool, size in larger:
            pool.resize(size)
