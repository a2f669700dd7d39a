"""The vision tier's inner loops are compiled with numba. This package holds the means, and the parts that loops share.

`kernel` marks a loop that Python calls, and `helper` a function that only such loops call. A kernel is compiled for the
types of its annotations alone, so no later call can start the compiler. numba is imported only when a kernel is loaded,
because it takes 120 MB that the other processes need not pay.

A kernel checks no index, and the constants that it reads are fixed in its code. Those of other modules must therefore
come as arguments, or the cache would outlast a change to them.
"""

import functools
import logging
import os
import typing
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Annotated, Any, Generic, Literal, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from companion.vision.compiled import cache
from drivers.samples import Array, Image

_P = ParamSpec("_P")
_R = TypeVar("_R")


@dataclass(frozen=True, slots=True)
class _Layout:
    dtype: str
    dimensions: int
    is_contiguous: bool = False  # which the processor's vector instructions need
    is_written: bool = False


Floats1 = Annotated[Array, _Layout("float64", 1)]
Floats2 = Annotated[Array, _Layout("float64", 2)]
Floats3 = Annotated[Array, _Layout("float64", 3)]
Floats4 = Annotated[Array, _Layout("float64", 4)]
Flags1 = Annotated[NDArray[np.bool_], _Layout("boolean", 1)]
Flags2 = Annotated[NDArray[np.bool_], _Layout("boolean", 2)]
Flags3 = Annotated[NDArray[np.bool_], _Layout("boolean", 3)]
Integers1 = Annotated[NDArray[np.intp], _Layout("intp", 1)]
Integers3 = Annotated[NDArray[np.intp], _Layout("intp", 3)]
Contiguous2 = Annotated[Array, _Layout("float64", 2, is_contiguous=True)]
Written2 = Annotated[Array, _Layout("float64", 2, is_contiguous=True, is_written=True)]
WrittenSingles3 = Annotated[NDArray[np.float32], _Layout("float32", 3, is_contiguous=True, is_written=True)]
Grey = Annotated[Image, _Layout("uint8", 2, is_contiguous=True)]
WrittenGrey = Annotated[Image, _Layout("uint8", 2, is_contiguous=True, is_written=True)]

# Sums may be reordered, which lets them be vectorised. NaN and infinity keep their meaning, and no division raises.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
KERNELS: list["Kernel[..., Any]"] = []
_unregistered_helpers: list[Callable[..., Any]] = []


class Kernel(Generic[_P, _R]):
    def __init__(self, plain: Callable[_P, _R]) -> None:
        self.plain = plain  # the same loop in the interpreter, which does check its indices
        self._compiled: Callable[_P, _R] | None = None
        functools.update_wrapper(self, plain)
        KERNELS.append(self)

    def __call__(self, *arguments: _P.args, **named: _P.kwargs) -> _R:
        return (self._compiled or self.load())(*arguments, **named)

    def load(self) -> Callable[_P, _R]:
        """From the cache, or else from the compiler."""
        if self._compiled is None:
            if cache.IS_FOR_ANY_PROCESSOR:
                os.environ.setdefault("NUMBA_CPU_NAME", "generic")
            import numba.extending

            while _unregistered_helpers:
                numba.extending.register_jitable(forceinline=True, **_OPTIONS)(_unregistered_helpers.pop())
            config: Any = numba.config
            can_cache = cache.folder() is not None
            before, config.CACHE_LOCATOR_CLASSES = config.CACHE_LOCATOR_CLASSES, f"{cache.__name__}.Locator"
            try:
                self._compiled = numba.njit(self._argument_types(), cache=can_cache, **_OPTIONS)(self.plain)
            finally:
                config.CACHE_LOCATOR_CLASSES = before
        assert self._compiled is not None
        return self._compiled

    def _argument_types(self) -> tuple[Any, ...]:
        from numba import types

        def numba_type(hint: Any) -> Any:
            if typing.get_origin(hint) is not Annotated:
                return {float: types.float64, int: types.intp, bool: types.boolean}[hint]
            layout = hint.__metadata__[0]
            order: Literal["C", "A"] = "C" if layout.is_contiguous else "A"
            return types.Array(getattr(types, layout.dtype), layout.dimensions, order, readonly=not layout.is_written)

        return tuple(numba_type(hint) for name, hint in self.plain.__annotations__.items() if name != "return")


def kernel(loop: Callable[_P, _R]) -> Kernel[_P, _R]:
    return Kernel(loop)


def helper(function: Callable[_P, _R]) -> Callable[_P, _R]:
    _unregistered_helpers.append(function)
    return function


@functools.cache
def load_kernels() -> None:
    """All of them, before the first frame."""
    import_module("companion.vision.tier")  # which imports every kernel
    is_complete = cache.is_complete()
    if not is_complete:
        logging.getLogger(__name__).info("Compiling the vision kernels. This is done once, and may take minutes.")
    for each in KERNELS:
        each.load()
    if not is_complete:
        cache.seal()
