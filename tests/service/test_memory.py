import platform
import subprocess
import sys

import pytest

# In a process of its own, as the allocator's settings last.
BURST = """
from companion.service.memory import HeapTrimmer, keep_freed_memory

def resident_mb():
    with open("/proc/self/status") as file:
        return next(int(line.split()[1]) for line in file if line.startswith("RssAnon")) / 1024

keep_freed_memory()
clock = [0.0]
heap, before = HeapTrimmer(lambda: clock[0]), resident_mb()
kept = [b"x" * size for size in (1 << 20, 4096) * 40][1::2]
for clock[0] in (1.0, 60.0):
    heap.trim_if_due()
    print(resident_mb() - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is told what to do")
def test_the_memory_of_a_burst_is_kept_for_a_while_and_then_handed_back():
    printed = subprocess.run([sys.executable, "-c", BURST], capture_output=True, text=True, check=True).stdout
    soon_mb, later_mb = map(float, printed.split())
    assert soon_mb > 35
    assert later_mb < 5
