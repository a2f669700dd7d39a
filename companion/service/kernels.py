"""Has the vision tier's kernels compiled before anything runs against the clock."""

import logging
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from companion.service.processes import module_command, spawn
from companion.vision.compiled import cache

_COMMAND = module_command("companion.vision.compiled")
_CACHE_HOME, _POLL_S = "XDG_CACHE_HOME", 0.2


@contextmanager
def compiled_kernels(
    should_stop: Callable[[], bool] = lambda: False, on_wait: Callable[[], None] = lambda: None
) -> Iterator[None]:
    """The processes that are started within it find them in the cache. The compiler's memory stays out of this one."""
    with ExitStack() as stack:
        if cache.folder() is None:
            logging.getLogger(__name__).warning("Every start is slow until XDG_CACHE_HOME names a writable folder")
            stack.callback(_set_cache_home, os.environ.get(_CACHE_HOME, ""))
            _set_cache_home(stack.enter_context(tempfile.TemporaryDirectory()))
        if not cache.is_complete():
            _compile(should_stop, on_wait)
        yield


def _set_cache_home(path: str) -> None:
    os.environ[_CACHE_HOME] = path
    cache.folder.cache_clear()


def _compile(should_stop: Callable[[], bool], on_wait: Callable[[], None]) -> None:
    with spawn(_COMMAND, []) as compiler:
        try:
            while compiler.returncode is None and not should_stop():
                on_wait()
                with suppress(subprocess.TimeoutExpired):
                    compiler.wait(_POLL_S)
        finally:
            compiler.kill()
        if compiler.returncode:
            raise ChildProcessError(f"the vision kernels could not be compiled (exit status {compiler.returncode})")
