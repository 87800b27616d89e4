"""What is known of how an ensemble was made. Files record it, and a run continues only its own."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Settings:
    group: str
    lattice: tuple[int, ...]
    dtype: str
    beta: float | None = None
    action: str = "wilson"
    stiffness: float | None = None
    seed: int | None = None
    method: str | None = None
    schedule: dict[str, Any] | None = None
    default_schedule: bool = False
    model_sha256: str | None = None
    start_sha256: str | None = None
    draws: int = 1
    thin: int | None = None


def as_dict(schedule: Any) -> dict[str, Any]:
    """A dataclass's fields, with numpy's and torch's numbers as Python's."""
    return {name: value.item() if hasattr(value, "item") else value for name, value in asdict(schedule).items()}


def differences(recorded: Mapping[str, Any], wanted: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name in {**recorded, **wanted}:
        there, here = recorded.get(name), wanted.get(name)
        if isinstance(there, dict) and isinstance(here, dict):
            if there.keys() == here.keys():
                yield from differences(there, here, f"the {name}'s ")
        elif _plain(there) != _plain(here):
            if name.endswith("_sha256"):
                yield f"another {name.removesuffix('_sha256')}"
            else:
                yield f"{prefix}{name} {there} there, and {here} here"


def _plain(value: Any) -> Any:
    """JSON turns tuples into lists."""
    return list(value) if isinstance(value, tuple) else value
