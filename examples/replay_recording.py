"""Runs the estimator on a recording, and prints each pose as a line of a TUM file.

python examples/replay_recording.py RECORDING
"""

import sys

import companion


def main(path: str) -> None:
    with companion.open_recording(path) as recording:
        estimator = companion.Estimator(recording.config)
        for sample in recording:
            for pose in estimator.push(sample):
                print(f"{pose.time_ns / 1e9:.6f}", *pose.position.round(6), *pose.quaternion_xyzw.round(9))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    try:
        main(sys.argv[1])
    except companion.InputError as error:
        sys.exit(f"error: {error}")
