"""Comparing the settings that a file has recorded with those that a call asks for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

# Probes agree within this share of their largest number, which allows for another device and precision.
_PROBE_TOLERANCE = 1e-5


def alike(first: Sequence[float] | None, second: Sequence[float] | None) -> bool:
    """Whether two probes agree. A probe is a function's values on fixed links, which tell it from another function."""
    if first is None or second is None:
        return first is second
    tolerance = _PROBE_TOLERANCE * max(map(abs, first))
    return len(first) == len(second) and all(abs(a - b) <= tolerance for a, b in zip(first, second, strict=True))


def as_dict(fields: Any) -> dict[str, Any]:
    """A dataclass's fields, with numpy's and torch's numbers as Python's."""
    return {name: value.item() if hasattr(value, "item") else value for name, value in asdict(fields).items()}


def differences(recorded: Mapping[str, Any], wanted: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """Describe each setting that differs, for an error message."""
    for name in {**recorded, **wanted}:
        there, here = recorded.get(name), wanted.get(name)
        if isinstance(there, dict) and isinstance(here, dict):
            # Schedules with other fields belong to different methods, and that difference is named already.
            if there.keys() == here.keys():
                yield from differences(there, here, f"the {name}'s ")
        elif name.endswith("_probe"):
            # An action that has no probe is known by its name alone.
            if not alike(there, here) and (name != "action_probe" or (there and here)):
                yield f"the {name.removesuffix('_probe')} gives other values"
        elif _as_in_json(there) != _as_in_json(here):
            if name.endswith("_sha256"):
                yield f"another {name.removesuffix('_sha256')}"
            else:
                yield f"{prefix}{name} {there} there, and {here} here"


def _as_in_json(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value
