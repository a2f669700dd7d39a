"""The daemon's processes, as Linux shows them."""

from pathlib import Path


def children_of(pid: int) -> dict[str, int]:
    """By the name of the module that each runs."""
    pids = [int(each) for each in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]
    words = {each: Path(f"/proc/{each}/cmdline").read_text().split("\0") for each in pids}
    return {
        command[command.index("-m") + 1].rpartition(".")[2]: each for each, command in words.items() if "-m" in command
    }


def memory_mb(pid: int, kind: str) -> float:
    """Of it and its children. `kind` is Rss, which counts a shared library in each, or Anonymous."""
    total_kb = 0
    for each in pid, *children_of(pid).values():
        lines = Path(f"/proc/{each}/smaps_rollup").read_text().splitlines()
        total_kb += next(int(line.split()[1]) for line in lines if line.startswith(f"{kind}:"))
    return total_kb * 1024 / 1e6


def stolen_and_all_ticks() -> tuple[int, int]:
    """Of all cores since the boot. Time is stolen when a virtual machine's host runs something else."""
    ticks = [int(each) for each in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[-1], sum(ticks)
