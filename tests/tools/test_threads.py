import os
import subprocess
import sys
from pathlib import Path


def test_every_tool_limits_threads_before_numpy_loads():
    code = "import os, sys, tools; print('numpy' in sys.modules, os.environ['OPENBLAS_NUM_THREADS'])"
    environment = {name: value for name, value in os.environ.items() if name != "OPENBLAS_NUM_THREADS"}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=Path(__file__).parents[2])
    assert output.split() == [b"False", b"1"]
