import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from companion.sim.autopilot.rig import PseudoTerminal
from tests.commands import run_companion


def beside(pixhawk, *arguments):
    """Runs a command on the simulated Pixhawk, whose flight starts once the command speaks."""
    with closing(PseudoTerminal()) as wire, ThreadPoolExecutor() as pool:
        command, has_spoken = pool.submit(run_companion, *arguments, "--set", f"link.url={wire.url}"), False
        while not command.done():
            has_spoken |= bool(incoming := wire.read())
            if has_spoken:
                wire.write(pixhawk.exchange(time.monotonic_ns(), incoming))
            time.sleep(0.001)
        return command.result()
