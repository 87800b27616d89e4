"""Schedules and recipes as TOML files, whose keys change the fields of a default."""

import dataclasses
import difflib
import tomllib
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T", bound=Any)


class UnknownKey(ValueError):
    pass


def read(path: Path, default: T) -> T:
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}: give fast, paper or a TOML file")
    try:
        # No key or value depends on letter case, and a comment in any encoding does no harm.
        values = tomllib.loads(path.read_text("utf-8-sig", "replace").lower())
        if len(values) == 1 and isinstance(table := next(iter(values.values())), dict):
            values = table
        if not values:
            raise ValueError("it sets nothing")
        kinds = {field.name: field.type for field in dataclasses.fields(default)}
        changes = {}
        for key, value in values.items():
            if (name := key.replace("-", "_")) not in kinds:
                close = difflib.get_close_matches(name, kinds, 1)
                raise UnknownKey(
                    f"unknown key {key!r}: " + (f"is it {close[0]}?" if close else f"choose {', '.join(kinds)}")
                )
            is_whole = isinstance(value, float) and value.is_integer() and kinds[name] in (int, int | None)
            changes[name] = int(value) if is_whole else value
        return dataclasses.replace(default, **changes)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"cannot read {path} as TOML in UTF-8: {error}") from None
    except (ValueError, TypeError) as error:
        raise (UnknownKey if isinstance(error, UnknownKey) else ValueError)(f"cannot read {path}: {error}") from None
