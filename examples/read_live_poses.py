"""Prints the running daemon's poses, until it stops. Without a config, it looks for the installed service.

python examples/read_live_poses.py [CONFIG]
"""

import math
import sys

import companion


def main(config_files: list[str]) -> None:
    reset_counter = None
    for pose in companion.subscribe(companion.load_config(config_files) if config_files else None):
        if reset_counter not in (None, pose.reset_counter):
            print("The pose has jumped: do not take this step for motion.")
        reset_counter = pose.reset_counter
        north, east, down = pose.position
        deviation_m = math.sqrt(pose.covariance[:3, :3].trace())
        print(
            f"{pose.time_ns / 1e9:.3f} s: N {north:.2f} E {east:.2f} D {down:.2f} +/- {deviation_m:.2f} m", flush=True
        )


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except companion.InputError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        pass
