"""Starts the daemon's other processes."""

import os
import socket
import subprocess
import sys
from collections.abc import Sequence

_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def module_command(name: str) -> tuple[str, ...]:
    return sys.executable, "-P", "-m", name


def spawn(command: Sequence[str], ends: Sequence[socket.socket]) -> "subprocess.Popen[bytes]":
    """The child gets these sockets, with their numbers as its arguments. They are closed here."""
    try:
        return subprocess.Popen(
            [*command, *(str(each.fileno()) for each in ends)],
            pass_fds=[each.fileno() for each in ends],
            stdin=subprocess.DEVNULL,
            env=os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(sys.path)},
            process_group=0,  # Ctrl-C is for us alone
        )
    finally:
        for each in ends:
            each.close()
