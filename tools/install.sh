#!/bin/sh
# Takes a Jetson or a Raspberry Pi to an enabled service. docs/setup.md is the guide.
set -eu

PYTHON_VERSION=3.11
UV_VERSION=0.13.15
OLDEST_GLIBC=2.27

usage() {
    cat <<END
Usage: sudo tools/install.sh [--dry-run] [--link PORT] [--python PROGRAM] [--root DIR]

Installs companion in /opt/companion, with a Python of its own, and enables its service.
Run it again to upgrade: the config and the logs are kept.

  --dry-run          Print the steps, and change nothing.
  --link PORT        The autopilot's port, for a new config. Unset, the board's usual one.
  --python PROGRAM   Use this Python, 3.11 to 3.13, and download none.
  --root DIR         Put the files under DIR, and leave the system's packages, users and services alone.
END
}

fail() {
    echo "error: $*" >&2
    exit 2
}

# Every change goes through this.
run() {
    echo "+ $*"
    [ -n "$dry_run" ] || "$@"
}

read_options() {
    dry_run='' link='' python='' root=''
    while [ $# -gt 0 ]; do
        case $1 in
            --dry-run) dry_run=yes ;;
            --link | --python | --root)
                [ -n "${2:-}" ] || fail "$1 needs a value."
                case $1 in
                    --link) link=$2 ;;
                    --python) python=$2 ;;
                    --root) root=$(realpath -m -- "$2") ;;
                esac
                shift
                ;;
            -h | --help) usage; exit ;;
            *) fail "unknown option $1. See --help." ;;
        esac
        shift
    done
}

check_machine() {
    [ -n "$dry_run$root" ] || [ "$(id -u)" = 0 ] || fail "this needs root. Run it with sudo, or with --dry-run."
    case "$(uname -m)-$(getconf LONG_BIT)" in
        aarch64-64 | x86_64-64) ;;
        *) fail "this needs a 64-bit system. On a Raspberry Pi, install the 64-bit Raspberry Pi OS." ;;
    esac
    glibc=$(getconf GNU_LIBC_VERSION 2>/dev/null | cut -d' ' -f2)
    [ "$(printf '%s\n' "$OLDEST_GLIBC" "$glibc" | sort -V | head -n 1)" = "$OLDEST_GLIBC" ] ||
        fail "this needs glibc $OLDEST_GLIBC or newer, as in JetPack 4.6. Here it is ${glibc:-absent}."
    [ -n "$python" ] || return 0
    "$python" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null ||
        fail "--python: $python is not a Python from 3.11 to 3.13."
    "$python" -c 'import ensurepip' 2>/dev/null ||
        fail "--python: $python cannot make a virtual environment. Install its venv package, such as python3-venv."
    [ -n "$root" ] || case $("$python" -c 'import sys; print(sys.base_prefix)') in
        /home/* | /root/*) fail "--python: $python is in a home directory, which the service cannot see." ;;
    esac
}

usual_link() {
    case $(tr -d '\0' 2>/dev/null <"$root/proc/device-tree/model") in
        *Raspberry*) echo /dev/serial0 ;;
        *Orin* | *Nano*) echo /dev/ttyTHS1 ;;
        *Xavier* | *AGX*) echo /dev/ttyTHS0 ;;
        *) echo /dev/ttyTHS2 ;;
    esac
}

own_python() {
    for each in "$home/python/cpython-$PYTHON_VERSION".*/bin/python3; do
        [ -x "$each" ] && echo "$each" && return
    done
    return 1
}

# JetPack 4.6 has Python 3.6. Its pip can still fetch uv, which is one program, and uv fetches a Python.
fetch_python() {
    if [ -z "$root" ] && ! python3 -c 'import ensurepip' 2>/dev/null; then
        run apt-get update
        run apt-get install --yes python3-venv ca-certificates
    fi
    run python3 -m venv --clear "$home/bootstrap"
    run "$home/bootstrap/bin/python" -m pip install --quiet 'pip>=21.3'
    run "$home/bootstrap/bin/python" -m pip install --quiet --only-binary :all: --no-deps \
        --python-version "$PYTHON_VERSION" --target "$home/bootstrap/uv" "uv==$UV_VERSION"
    run "$home/bootstrap/uv/bin/uv" python install --no-cache --no-bin --install-dir "$home/python" "$PYTHON_VERSION" ||
        fail "Python could not be downloaded. Check the network and the date, or give one with --python."
    run rm -r "$home/bootstrap"
}

identity_of() {
    "$1" -c 'import sys; print(sys.base_prefix, sys.version_info[:2])'
}

# An upgrade keeps the Python that is installed, unless --python names another.
can_keep_venv() {
    "$home/venv/bin/python" -m pip --version >/dev/null 2>&1 || return 1
    [ -z "$python" ] || [ "$(identity_of "$python")" = "$(identity_of "$home/venv/bin/python")" ]
}

make_venv() {
    if [ -z "$python" ]; then
        own_python >/dev/null || fetch_python
        python=$(own_python) || python="$home/python/cpython-$PYTHON_VERSION/bin/python3"
    fi
    run "$python" -m venv --clear "$home/venv"
}

install_extra() {
    run "$home/venv/bin/python" -m pip install --quiet --disable-pip-version-check --only-binary :all: \
        --constraint "$source/constraints.txt" "${source}[$1]"
}

install_program() {
    can_keep_venv || make_venv
    install_extra all
    run "$home/venv/bin/python" -P -m companion.vision.compiled
    run mkdir -p "$root/usr/local/bin"
    run ln -sf "$home/venv/bin/companion" "$root/usr/local/bin/companion"
}

install_files() {
    if [ -e "$config" ]; then
        echo "Keeping $config"
    else
        run "$home/venv/bin/companion" init "$config" --link "${link:-$(usual_link)}" --log-directory /var/lib/companion
    fi
    run install -D -m 644 "$source/systemd/companion.service" "$root/etc/systemd/system/companion.service"
    run install -D -m 644 "$source/systemd/80-companion.rules" "$root/etc/udev/rules.d/80-companion.rules"
}

install_package() {
    [ -n "$root" ] || dpkg --status "$1" >/dev/null 2>&1 ||
        { run apt-get update && run apt-get install --yes --no-install-recommends "$1"; }
}

# A module that was built on the board is kept. A wheel may install and yet need a newer glibc than there is.
install_pyrealsense2() {
    install_package libusb-1.0-0 || return
    "$home/venv/bin/python" -c 'import pyrealsense2' 2>/dev/null ||
        { install_extra realsense && run "$home/venv/bin/python" -c 'import pyrealsense2'; }
}

# A failure here leaves the rest installed.
install_camera_library() {
    case $(sed -n 's/^ *source: *["'\'']\{0,1\}\(realsense\|libcamera\)\b.*/\1/p' "$config" 2>/dev/null) in
        realsense) install_pyrealsense2 ;;
        libcamera) install_package python3-picamera2 ;;
    esac || echo "The camera's library could not be installed. docs/cameras.md says what it needs."
}

add_user() {
    for group in companion dialout video plugdev; do
        getent group "$group" >/dev/null || run groupadd --system "$group"
    done
    getent passwd companion >/dev/null ||
        run useradd --system --gid companion --home-dir /var/lib/companion --shell /usr/sbin/nologin companion
    run install -d -m 770 -o companion -g companion /var/lib/companion
    # So that whoever installs it can run `check` and `status`, and read the logs.
    [ "${SUDO_USER:-root}" = root ] || run usermod --append --groups companion,dialout,video,plugdev "$SUDO_USER"
}

start_service() {
    if run udevadm control --reload-rules; then
        run udevadm trigger --action add --subsystem-match usb --subsystem-match usb-serial --subsystem-match iio
    else
        echo "udev is not running, so the rules for the camera and the serial adapter apply once it starts."
    fi
    run systemctl daemon-reload
    run systemctl enable companion
    run systemctl restart --no-block companion
    if systemctl is-enabled --quiet nvgetty 2>/dev/null; then
        echo "On a Nano or a Xavier, nvgetty holds the UART. Free it with: sudo systemctl disable --now nvgetty"
    fi
}

read_options "$@"
check_machine
umask 022
source=$(dirname "$(dirname "$(realpath -- "$0")")")
home="$root/opt/companion"
config="$root/etc/companion/config.yaml"
install_program
install_files
install_camera_library
if [ -z "$root" ]; then
    add_user
    start_service
fi
[ -n "$dry_run" ] || echo "Installed. Log in again, edit $config, and go on with the bench test in docs/setup.md."
