import subprocess
import sys


def run_companion(*arguments, cwd=None):
    command = [sys.executable, "-m", "companion", *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=300)
