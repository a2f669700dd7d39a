"""Builds the config from layers of files and `--set` options, and writes the one in force."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import yaml
from pydantic import ValidationError

from companion.config.explain import OPTIONAL_SECTIONS, SECTIONS, explain, locate
from companion.config.schema import Config
from companion.config.spelling import respelled
from drivers.errors import InputError
from drivers.files.documents import MAX_DEPTH, Entry, parse_yaml, read_yaml
from drivers.recordings.recording import Recording

SAVED_HEADER = "# The config in force, written by companion. The next run into this folder replaces it.\n"
_PATH_SOURCES = "folder:", "socket:"


def load_config(files: Sequence[Path], overrides: Sequence[str], base: Entry | None = None) -> Config:
    """Later layers win, key by key. A list is replaced whole, and an empty value restores the default."""
    layers = [base] if base else []
    layers += [_anchored(respelled(read_yaml(file), Config), file.absolute().parent) for file in files]
    layers += [_anchored(respelled(_parse_override(override), Config), Path.cwd()) for override in overrides]
    merged = Entry({}, "config", "")
    for layer in layers:
        merged = _merge(merged, layer)
    try:
        config = Config.model_validate(merged.plain())
    except ValidationError as error:
        raise InputError(explain(error, merged)) from None
    if config.markers:
        _check_markers(config, merged)
    return config


def load_for(recording: Recording, files: Sequence[Path], overrides: Sequence[str]) -> Config:
    """Over the recording's own config."""
    return load_config([*filter(None, [recording.config_file]), *files], overrides, recording.settings)


def write_config(path: Path, config: Config) -> None:
    """Refuses to replace a config that a person wrote."""
    if path.exists() and not path.read_bytes().startswith(SAVED_HEADER.strip().encode()):
        raise InputError(f"{path}: companion did not write this file, and would replace it. Choose another folder.")
    settings = yaml.safe_dump(config.model_dump(mode="json"), sort_keys=False, allow_unicode=True)
    path.write_text(SAVED_HEADER + settings, encoding="utf-8")


def _parse_override(override: str) -> Entry:
    name, equals, text = (part.strip() for part in override.partition("="))
    place = f"--set {override}"
    keys = name.split(".")
    if not equals or not all(keys) or len(keys) > MAX_DEPTH:
        raise InputError(f"{place}: write it as dotted.key=value, as in --set link.baud=921600.")
    # Only lists, mappings and quoted text are YAML here, so that an address or a pipeline needs no quoting.
    if text.startswith(("[", "{", '"', "'")):
        entry = parse_yaml(text, place, name)
    else:
        entry = Entry(None if text.lower() in ("", "null") else text, place, name)
    for depth in reversed(range(len(keys))):
        entry = Entry({keys[depth]: entry}, place, ".".join(keys[:depth]))
    return entry


def _anchored(entry: Entry, folder: Path) -> Entry:
    """The same layer with its paths made absolute, and `calibration` always a list."""
    if isinstance(entry.value, dict):
        if entry.name == "calibration":
            raise entry.error("expected a path, or a list of paths.")
        return replace(entry, value={key: _anchored(child, folder) for key, child in entry.value.items()})
    if entry.name == "calibration" and entry.value is not None:
        paths = entry.value if isinstance(entry.value, list) else [entry]
        return replace(entry, value=[replace(path, value=_absolute(path, path.text(), folder)) for path in paths])
    if entry.name in ("log.directory", "link.signing_key_file") and isinstance(entry.value, str):
        return replace(entry, value=_absolute(entry, entry.value, folder))
    if entry.name == "camera.source" and isinstance(entry.value, str) and entry.value.lower().startswith(_PATH_SOURCES):
        kind, _, path = entry.value.partition(":")
        return replace(entry, value=f"{kind.lower()}:{_absolute(entry, path.strip(), folder)}")
    return entry


def _absolute(entry: Entry, path: str, folder: Path) -> str:
    if not path:
        raise entry.error("the path is empty. Give one, or remove the key.")
    try:
        return str((folder / Path(path).expanduser()).resolve())
    except (RuntimeError, ValueError, OSError) as error:
        raise entry.error(f"{path!r} is not a usable path: {error}") from None


def _merge(earlier: Entry, later: Entry) -> Entry:
    if later.value is None:
        return earlier
    if not isinstance(later.value, dict):
        if later.name in SECTIONS:
            raise later.error(f"expected 'key: value' lines, with keys from: {', '.join(SECTIONS[later.name])}.")
        return later
    merged = dict(earlier.value) if isinstance(earlier.value, dict) else {}
    for key, entry in later.value.items():
        if entry.value is None and entry.name not in SECTIONS and key in SECTIONS.get(later.name, ()):
            merged.pop(key, None)
        else:
            empty = replace(entry, value={} if entry.name in SECTIONS else None)
            merged[key] = _merge(merged.get(key, empty), entry)
            if entry.name in OPTIONAL_SECTIONS and (entry.value is None or not merged[key].value):
                del merged[key]
    return replace(later, value=merged)


def _check_markers(config: Config, merged: Entry) -> None:
    from companion.config.markers import faults_in_markers  # late, since a config without markers needs no OpenCV

    for index, fault in faults_in_markers(config.markers):
        raise locate(merged, ("markers", index)).error(fault)
