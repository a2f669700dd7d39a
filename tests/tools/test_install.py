"""The installer, under a root of its own. A stand-in takes the place of Python, so nothing is downloaded."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from companion.config.loading import load_config

SCRIPT = Path(__file__).parents[2] / "tools/install.sh"
# Its venv has a pip that does nothing, and the `companion` that is under test.
PYTHON = f"""#!/bin/sh
[ "$2" = venv ] || exit 0
mkdir -p "$4/bin" && cp "$0" "$4/bin/python"
printf '#!/bin/sh\\nexec "{sys.executable}" -m companion "$@"\\n' > "$4/bin/companion" && chmod +x "$4/bin/companion"
"""


def install(*options):
    return subprocess.run([SCRIPT, *map(str, options)], capture_output=True, text=True)


def program(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return path


def test_a_dry_run_names_each_step_and_changes_nothing(tmp_path):
    result = install("--dry-run", "--root", tmp_path)
    assert result.returncode == 0 and "uv python install" in result.stdout and "companion.service" in result.stdout
    assert not list(tmp_path.iterdir())
    assert "+ systemctl enable companion" in install("--dry-run").stdout


@pytest.mark.parametrize(("model", "port"), [("quill", "/dev/ttyTHS2"), ("Raspberry Pi 5 Model B", "/dev/serial0")])
def test_a_second_run_keeps_the_config(tmp_path, model, port):
    python = program(tmp_path / "python", PYTHON)
    root = tmp_path / "a root"
    (root / "proc/device-tree").mkdir(parents=True)
    (root / "proc/device-tree/model").write_text(f"{model}\0")
    assert install("--root", root, "--python", python).returncode == 0
    config = root / "etc/companion/config.yaml"
    assert load_config([config], []).link.url == port
    config.write_text("# mine")
    again = install("--root", root, "--python", python)
    assert again.returncode == 0 and "-m venv" not in again.stdout and config.read_text() == "# mine"
    assert "03e7" in (root / "etc/udev/rules.d/80-companion.rules").read_text()
    assert (root / "etc/systemd/system/companion.service").exists() and (root / "usr/local/bin/companion").exists()


def test_an_upgrade_keeps_the_installed_python_unless_given_another(tmp_path):
    root = tmp_path / "root"
    assert install("--root", root, "--python", program(tmp_path / "python", PYTHON)).returncode == 0
    steps = install("--dry-run", "--root", root).stdout
    assert "pip install" in steps and "-m venv" not in steps
    assert f"+ {sys.executable} -m venv" in install("--dry-run", "--root", root, "--python", sys.executable).stdout


@pytest.mark.parametrize(("source", "is_needed"), [('"realsense:42"  # mine', True), ("oak  # or realsense", False)])
def test_a_realsense_gets_its_library_and_one_that_does_not_load_is_reported(tmp_path, source, is_needed):
    python = program(tmp_path / "python", PYTHON.replace("\n", '\n[ "$2" != "import pyrealsense2" ] || exit 1\n', 1))
    (config := tmp_path / "root/etc/companion/config.yaml").parent.mkdir(parents=True)
    config.write_text(f"camera:\n  source: {source}\nimu:\n  source: camera\n")
    result = install("--root", tmp_path / "root", "--python", python)
    assert result.returncode == 0 and "Installed." in result.stdout
    assert ("[realsense]" in result.stdout) == ("could not be installed" in result.stdout) == is_needed


def test_a_python_that_cannot_make_a_venv_is_refused_before_any_change(tmp_path):
    python = program(tmp_path / "python", '#!/bin/sh\n[ "$2" != "import ensurepip" ]\n')
    result = install("--root", tmp_path / "root", "--python", python)
    assert result.returncode == 2 and "python3-venv" in result.stderr and not result.stdout


def test_the_service_is_enabled_even_if_udev_is_not_running(tmp_path):
    """`--root` leaves this step out, so it is run alone, with stand-ins for the two programs that it calls."""
    program(tmp_path / "udevadm", "#!/bin/sh\nexit 1\n")
    program(tmp_path / "systemctl", "#!/bin/sh\n")
    functions, first_step, _ = SCRIPT.read_text().partition('\nread_options "$@"\n')
    assert first_step
    command = ["/bin/sh", "-c", f"{functions}\nread_options\nstart_service"]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PATH": str(tmp_path)})
    assert result.returncode == 0 and "+ systemctl enable companion" in result.stdout


@pytest.mark.parametrize(
    ("options", "words"), [(["--python", "false"], "3.11"), (["--link"], "needs a value"), (["-x"], "unknown")]
)
def test_bad_options_are_refused(options, words):
    result = install("--dry-run", *options)
    assert result.returncode == 2 and words in result.stderr
