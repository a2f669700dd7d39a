import subprocess
import sys


def run_companion(*arguments, cwd=None):
    command = [sys.executable, "-m", "companion", *map(str, arguments)]
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=300)
    assert "Traceback (most recent call last)" not in result.stderr, result.stderr
    return result
