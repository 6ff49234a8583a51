"""The settings of an experiment: a dataclass filled from TOML files, then from flags."""

import argparse
import dataclasses
import difflib
import math
import tomllib
import types
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar

T = TypeVar("T")

_KINDS = {
    bool: "true or false",
    int: "an integer",
    float: "a finite number",
    str: "a string",
    Path: "a path",
    dict: "a table",
}


class InputError(Exception):
    """A mistake that the user can mend. Scripts print the message without a traceback."""


def setting(
    help: str,
    *,
    default: Any = dataclasses.MISSING,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
) -> Any:
    """A dataclass field with its help text and range. Without a default, the TOML file gives it."""
    limits = {"above": above, "at least": at_least, "below": below}
    metadata = {"help": help, "limits": {k: v for k, v in limits.items() if v is not None}}
    return dataclasses.field(default=default, kw_only=True, metadata=metadata)


def read_settings(
    schema: type[T], name: str, description: str | None, argv: Sequence[str] | None, configs: Path
) -> T:
    """Fill the dataclass from ``<configs>/<name>.toml``, then ``--config``, then the other flags.

    A field is a bool, int, float, str, Path or Literal, a ``tuple[X, ...]`` of those, or
    ``X | None``. A ``dict`` field is a TOML table, replaced key by key, and has no flag. A field
    named ``out`` defaults to ``runs/<name of the config>``. ``__post_init__`` may raise InputError
    for further checks.
    """
    fields = {field.name: field for field in dataclasses.fields(schema)}  # type: ignore[arg-type]
    kinds = {key: _without_none(kind) for key, kind in typing.get_type_hints(schema).items()}

    def checked(values: dict[str, Any], source: Path | None) -> dict[str, Any]:
        result = {}
        for written, value in values.items():
            key = written.replace("-", "_")
            if key not in fields:
                raise InputError(f"{source}: {unknown_name('setting', written, list(fields))}")
            where = f"{source}: {written}" if source else _flag(key)
            result[key] = _convert(value, kinds[key], fields[key].metadata.get("limits", {}), where)
        return result

    base = configs / f"{name}.toml"
    values = {k: f.default for k, f in fields.items() if f.default is not dataclasses.MISSING}
    values |= checked(_read_toml(base, configs), base)

    parser = argparse.ArgumentParser(
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.add_argument(
        "--config",
        type=Path,
        help=f"a TOML file whose settings replace those of {base.name}, or the name of one in "
        + str(configs).replace("%", "%%"),
    )
    for key, field in fields.items():
        _add_flag(parser, key, kinds[key], field.metadata.get("help", ""), values.get(key))
    flags = vars(parser.parse_args(argv))

    config = _located(flags.pop("config", base), configs)
    for key, value in checked(_read_toml(config, configs), config).items():
        is_table = isinstance(value, dict) and isinstance(values.get(key), dict)
        values[key] = values[key] | value if is_table else value
    values |= checked(flags, None)
    if "out" in fields and values.get("out") is None:
        values["out"] = Path("runs") / config.stem
    if missing := [key for key in fields if key not in values]:
        raise InputError(f"{base} gives no value for {', '.join(missing)}. Add it there.")
    return schema(**values)


def unknown_name(what: str, name: str, known: Sequence[str]) -> str:
    """The message for a name that is not among the known ones."""
    close = difflib.get_close_matches(name, known, n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    return f"unknown {what} {name!r}.{guess} Choose from: {', '.join(known)}."


def _located(config: Path, configs: Path) -> Path:
    """The file itself, or else the one in ``configs`` that a bare name stands for."""
    named = configs / f"{config.name.removesuffix('.toml')}.toml"
    return named if len(config.parts) == 1 and not config.is_file() and named.exists() else config


def _read_toml(path: Path, configs: Path) -> dict[str, Any]:
    try:
        content = path.expanduser().read_bytes()
        wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        return tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Pass a TOML file, or the name of one in "
            f"{configs}."
        ) from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write `name = value`, with strings in quotes."
        ) from error


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _without_none(kind: Any) -> Any:
    if typing.get_origin(kind) in (types.UnionType, typing.Union):
        (kind,) = (member for member in typing.get_args(kind) if member is not types.NoneType)
    return kind


def _add_flag(parser: argparse.ArgumentParser, key: str, kind: Any, text: str, value: Any) -> None:
    if (typing.get_origin(kind) or kind) is dict:
        return
    options: dict[str, Any] = {}
    if typing.get_origin(kind) is tuple:
        kind, options["nargs"] = typing.get_args(kind)[0], "+"
        value = " ".join(map(str, value)) if value else None
    if typing.get_origin(kind) is Literal:
        options["choices"] = typing.get_args(kind)
        kind = type(options["choices"][0])
    options |= {"action": argparse.BooleanOptionalAction} if kind is bool else {"type": kind}
    text += "" if value is None else f" (default: {value})"
    parser.add_argument(_flag(key), help=text.replace("%", "%%"), **options)


def _convert(value: Any, kind: Any, limits: dict[str, float], where: str) -> Any:
    origin, members = typing.get_origin(kind), typing.get_args(kind)
    if origin is tuple:
        items = value if isinstance(value, list) else [value]
        if not items:
            raise InputError(f"{where} is an empty list. Give at least one value.")
        return tuple(_convert(item, members[0], limits, where) for item in items)
    if origin is Literal:
        if value not in members:
            choices = ", ".join(map(repr, members))
            raise InputError(f"{where} must be one of {choices}; found {value!r}.")
        return value
    kind = origin or kind
    if kind is Path and isinstance(value, str | Path):
        return Path(value).expanduser()
    if kind is float and type(value) is int:
        value = float(value)
    if type(value) is not kind or (kind is float and not math.isfinite(value)):
        raise InputError(f"{where} must be {_KINDS[kind]}; found {value!r}.")
    for word, limit in limits.items():
        if not {"above": value > limit, "at least": value >= limit, "below": value < limit}[word]:
            raise InputError(f"{where} must be {word} {limit}; found {value!r}.")
    return value
