"""The installer, under a root of its own. A stand-in takes the place of Python, so nothing is downloaded."""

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


def test_a_dry_run_names_each_step_and_changes_nothing(tmp_path):
    result = install("--dry-run", "--root", tmp_path)
    assert result.returncode == 0 and "uv python install" in result.stdout and "companion.service" in result.stdout
    assert not list(tmp_path.iterdir())
    assert "+ systemctl enable companion" in install("--dry-run").stdout


@pytest.mark.parametrize(("model", "port"), [("quill", "/dev/ttyTHS2"), ("Raspberry Pi 5 Model B", "/dev/serial0")])
def test_a_second_run_keeps_the_config(tmp_path, model, port):
    (python := tmp_path / "python").write_text(PYTHON)
    python.chmod(0o755)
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


@pytest.mark.parametrize(
    ("options", "words"), [(["--python", "false"], "3.11"), (["--link"], "needs a value"), (["-x"], "unknown")]
)
def test_bad_options_are_refused(options, words):
    result = install("--dry-run", *options)
    assert result.returncode == 2 and words in result.stderr
