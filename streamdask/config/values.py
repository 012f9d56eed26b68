"""A stream file's values: parsing, overriding, checking and comparing them."""

import codecs
import re
import tomllib
import typing
from collections.abc import Iterable, Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel, ValidationError

from streamdask.config.schema import FORMAT_VERSION, Config
from streamdask.errors import StreamdaskError, did_you_mean

Overrides = Mapping[str, Any] | Iterable[str] | None

FILE_SETTINGS = (("population", "isochrone_file"), ("survey", "dust_file"), ("survey", "m10_file"))
PATH_SETTINGS = (*FILE_SETTINGS, ("search", "moc"))
_PRESETS = resources.files("streamdask.config") / "presets"


def preset_names() -> list[str]:
    return sorted(entry.name.removesuffix(".toml") for entry in _PRESETS.iterdir() if entry.name.endswith(".toml"))


def preset_values(name: str) -> dict[str, Any]:
    return parse_toml((_PRESETS / f"{name.lower()}.toml").read_bytes(), name)


def validate_config(values: Mapping[str, Any], overrides: Overrides = None) -> Config:
    """Check nested values against the schema. Overrides are `section.key=value` texts, or a mapping."""
    values = _copy_sections(values)
    _upgrade(values)
    changes = parse_overrides(overrides)
    if changes.get("survey.dust_at_pole") is not None:  # It belongs to the slab, so whoever sets it wants the slab.
        changes = {"survey.dust": "slab", **changes}
    for key, value in changes.items():
        _assign(values, key, value)
    version = values.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StreamdaskError(
            f"The stream file has format version {version}, newer than {FORMAT_VERSION}. Upgrade streamdask."
        )
    anchor_files(values, Path.cwd().as_posix())
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        raise StreamdaskError(_explain(error)) from None


def parse_overrides(overrides: Overrides) -> dict[str, Any]:
    """Return new values by dotted key. Text is read as TOML, a bare word as a string, and `none` as the default."""
    if overrides is None or isinstance(overrides, Mapping):
        return dict(overrides or {})
    parsed = {}
    for text in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not equals:
            raise StreamdaskError(f"Cannot read the setting '{text}'. Write it as section.key=value.")
        try:
            parsed[key] = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            parsed[key] = None if value.lower() == "none" else value
    return parsed


def config_values(config: Config) -> dict[str, Any]:
    """Return the settings as plain nested values, which JSON and TOML can hold."""
    return config.model_dump(mode="json", exclude_none=True)


def to_toml(config: Config, comment: str = "") -> str:
    header = "".join(f"# {line}".rstrip() + "\n" for line in comment.splitlines())
    return header + tomli_w.dumps(config_values(config))


def commented_toml(config: Config, header: str, sources: Mapping[str, str]) -> str:
    """Return the stream file as TOML, with a comment above each section that has a source."""
    text = to_toml(config, header)
    # Lists of numbers go on one line.
    text = re.sub(r"\[\n((?: +[-+.\de]+,\n)+) *\]", lambda rows: f"[{' '.join(rows[1].split())[:-1]}]", text)
    # A dotted header may open a section, as in [potential.components.disc].
    for section, source in sources.items():
        start = re.search(rf"^\[{section}[].]", text, flags=re.MULTILINE)
        if start:
            text = f"{text[: start.start()]}# {' '.join(source.split())}\n{text[start.start() :]}"
    return text


def flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def differences(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> list[str]:
    """Describe each setting that differs between two sets of nested values."""
    old, new = dict(flatten(stored)), dict(flatten(asked))
    return [
        f"{key} is {old.get(key, 'unset')} there and {new.get(key, 'unset')} here"
        for key in sorted(old.keys() | new.keys())
        if old.get(key) != new.get(key)
    ]


def parse_toml(data: bytes, name: str) -> dict[str, Any]:
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(data.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except UnicodeDecodeError:
        raise StreamdaskError(f"The stream file {name} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise StreamdaskError(f"The stream file {name} is not valid TOML: {error}. Mend that line.") from None


def _upgrade(values: dict[str, Any]) -> None:
    """Release 0.1 said only in the text of model.source where a predicted model is untested."""
    model = values.get("model")
    if isinstance(model, dict) and "untested" not in model:
        _, found, ways = str(model.get("source", "")).partition("untested")
        if found:
            model["untested"] = [ways.removeprefix(" at ").strip()]


def _copy_sections(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _copy_sections(value) if isinstance(value, Mapping) else value for key, value in values.items()}


def check_complete(overrides: Overrides) -> None:
    """Refuse a completeness that contradicts `--complete`."""
    if parse_overrides(overrides).get("search.completeness") not in (None, 1):
        raise StreamdaskError("--complete and the setting search.completeness disagree. Give only one of them.")


def anchor_files(values: dict[str, Any], folder: str) -> None:
    """Make the relative paths among the settings start from a folder."""
    for section, key in PATH_SETTINGS:
        path = values[section].get(key) if isinstance(values.get(section), dict) else None
        if path is not None:
            is_relative = "://" not in str(path) and not str(path).startswith(("/", "~"))
            values[section][key] = f"{folder}/{path}" if is_relative else str(path)


def _assign(values: dict[str, Any], key: str, value: Any) -> None:
    *sections, last = key.split(".")
    for section in sections:
        values = values.setdefault(section, {})
        if not isinstance(values, dict):
            raise StreamdaskError(f"Cannot set '{key}', because '{section}' is not a section. Set all of '{section}'.")
    if value is not None:
        values[last] = _copy_sections(value) if isinstance(value, Mapping) else value
    elif last in values:
        del values[last]
    elif key not in _known_keys(Config):
        raise StreamdaskError(f"There is no setting '{key}'. {did_you_mean(key, _known_keys(Config))}")


def _known_keys(section: type[BaseModel], prefix: str = "") -> list[str]:
    keys = []
    for name, field in section.model_fields.items():
        keys.append(prefix + name)
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                keys += _known_keys(kind, f"{prefix}{name}.")
    return keys


def _explain(error: ValidationError) -> str:
    # A mistyped key also leaves the right one missing, and the typo is the better clue.
    problem = min(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
    key = ".".join(str(part) for part in problem["loc"] if isinstance(part, str))
    if problem["type"] == "extra_forbidden":
        if isinstance(problem["input"], Mapping) and problem["input"]:
            key = next(flatten(problem["input"], f"{key}."), (key,))[0]
        return f"There is no setting '{key}'. {did_you_mean(key, _known_keys(Config))}"
    if problem["type"] == "missing":
        return f"The setting '{key}' is missing or too short. Complete it in the stream file."
    given = "" if isinstance(problem["input"], Mapping) else f" = {problem['input']!r}"
    if isinstance(problem["input"], bool) and problem["type"].startswith(("greater_than", "less_than")):
        return f"The setting '{key}'{given} is not valid: give a number, not true or false."
    return f"The setting '{key}'{given} is not valid: {problem['msg'].removeprefix('Value error, ')}."
