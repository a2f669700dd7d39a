"""Builds the config from layers of files and `--set` options, and writes the one in force."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import yaml
from pydantic import BaseModel, ValidationError

from companion.config.explain import OPTIONAL_SECTIONS, SECTIONS, explain, locate
from companion.config.schema import Config
from companion.config.spelling import respelled
from drivers.errors import InputError
from drivers.files.documents import MAX_DEPTH, Entry, parse_yaml, read_yaml
from drivers.recordings.recording import Recording

SAVED_HEADER = "# The config in force, written by companion. The next run into this folder replaces it.\n"
_PATH_SOURCES = "folder:", "socket:"
_PATH_LISTS = "calibration", "camera.mask"


_PATHS = "log.directory", "link.signing_key_file", "map.file"
_SWITCH_WORDS = "true", "false", "yes", "no", "on", "off", "1", "0"

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]
Overrides = Mapping[str, object] | Sequence[str]


def load_config(files: Paths = (), overrides: Overrides = ()) -> Config:
    """The defaults, then each YAML file, then the overrides: `{"output.rate_hz": 20}` or `["output.rate_hz=20"]`.

    Later layers win, key by key. A list is replaced whole, and an empty value restores the default.
    Raises InputError, which names the file, the key and the remedy.
    """
    return _load_layers(None, _as_paths(files), overrides)


def load_for(recording: Recording, files: Paths, overrides: Overrides) -> Config:
    """As `load_config`, on top of the recording's own config."""
    return _load_layers(recording.settings, [*filter(None, [recording.config_file]), *_as_paths(files)], overrides)


def as_path(path: object, argument: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{argument}: expected a path, not a {type(path).__name__}.")
    return Path(path)


def as_options(options: object, argument: str) -> list[str]:
    """The texts of a repeatable option, from one text or a list of them."""
    texts = list(options) if isinstance(options, Sequence) and not isinstance(options, str) else [options]
    if not all(isinstance(each, str) for each in texts):
        raise InputError(f"{argument}: expected a list of texts as on the command line, not {options!r:.60}.")
    return list(map(str, texts))


def _as_paths(files: Paths) -> list[Path]:
    return [as_path(each, "config file") for each in (files if isinstance(files, list | tuple) else [files])]


def _as_json(value: object) -> object:
    """For what the json module does not know: paths, numpy's arrays and numbers, and a config's sections."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _load_layers(base: Entry | None, files: Sequence[Path], overrides: Overrides) -> Config:
    if isinstance(overrides, Mapping):
        overrides = [
            f"{key}={json.dumps(each, default=_as_json, ensure_ascii=False)}" for key, each in overrides.items()
        ]
    layers = [base] if base else []
    layers += [_anchored(respelled(read_yaml(file), Config), file.absolute().parent) for file in files]
    for override in as_options(overrides, "overrides"):
        layers.append(_anchored(respelled(_parse_override(override), Config), Path.cwd()))
    merged = Entry({}, "config", "")
    for layer in layers:
        merged = _merge(merged, layer)
    try:
        config = Config.model_validate(merged.plain())
    except ValidationError as error:
        raise InputError(explain(error, merged)) from None
    _check_conflicts(config, merged)
    _check_map(config, merged)
    if config.markers:
        _check_markers(config, merged)
    return config


def check_is_ours(path: Path, header: str, remedy: str) -> None:
    """Refuses to replace a file that a person wrote."""
    if path.exists() and not path.read_bytes().startswith(header.strip().encode()):
        raise InputError(f"{path}: companion did not write this file, and would replace it. {remedy}")


def write_config(path: Path, config: Config) -> None:
    check_is_ours(path, SAVED_HEADER, "Choose another folder.")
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
    """The same layer with its paths made absolute, and a lone path made a list where one is expected."""
    if isinstance(entry.value, dict):
        if entry.name in _PATH_LISTS:
            raise entry.error("expected a path, or a list of paths.")
        return replace(entry, value={key: _anchored(child, folder) for key, child in entry.value.items()})
    if entry.name in _PATH_LISTS and entry.value is not None:
        paths = entry.value if isinstance(entry.value, list) else [entry]
        return replace(entry, value=[replace(path, value=_absolute(path, path.text(), folder)) for path in paths])
    is_saved_map = entry.name == "map.save" and str(entry.value).lower() not in _SWITCH_WORDS
    if (entry.name in _PATHS or is_saved_map) and isinstance(entry.value, str):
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


def _check_map(config: Config, merged: Entry) -> None:
    if config.map.save is True and not config.map.file:
        raise locate(merged, ("map", "save")).error("true saves to map.file, which is not set. Set it, or give a path.")
    if config.map.enabled and config.map.required and not (config.map.file or config.map.save):
        raise locate(merged, ("map", "required")).error("it needs a map to find the aircraft in. Set map.file.")


def _check_conflicts(config: Config, merged: Entry) -> None:
    if config.output.switch_sources and (config.output.only_source or not config.gps.fuse):
        other = "output.only_source leaves it no GPS" if config.output.only_source else "gps.fuse is false"
        fault = f"it switches between the GPS and our poses, but {other}. Change one of the two."
        raise locate(merged, ("output", "switch_sources")).error(fault)
    if config.link.warnings_url and config.link.warnings_url == config.link.url:
        raise locate(merged, ("link", "warnings_url")).error("it must be another port than link.url.")


def _check_markers(config: Config, merged: Entry) -> None:
    from companion.config.markers import faults_in_markers  # late, since a config without markers needs no OpenCV

    for index, fault in faults_in_markers(config.markers):
        raise locate(merged, ("markers", index)).error(fault)
