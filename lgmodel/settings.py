"""What is known of how an ensemble was made. Files record it, and a run continues only its own."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

from lgmodel.phases import Start

# Of a probe's largest number. It allows for another device and precision.
_PROBE_TOLERANCE = 1e-5
# Format 1 lacks this field of a schedule, so it is recorded only where it is not 1.
_LEAPFROG = "leapfrog_steps"
SINCE_FORMAT_2 = "guide", "guide_probe", "guide_couplings", "given_weights"
SINCE_FORMAT_3 = "noise_seed", "sector_moves", "piloted", "frozen_charge", "slowest_time"


@dataclass(frozen=True, kw_only=True)
class Settings:
    group: str
    lattice: tuple[int, ...]
    dtype: str
    beta: float | None = None
    action: str = "wilson"
    stiffness: float | None = None
    action_probe: list[float] | None = None  # the values of the user's action on fixed links
    seed: int | None = None
    method: str | None = None
    schedule: dict[str, Any] | None = None
    default_schedule: bool = False
    model_sha256: str | None = None
    model_probe: list[float] | None = None  # likewise of the score, if the weights do not say all
    start: Start | None = None  # None: the Haar measure, or given links that are not hot
    start_sha256: str | None = None
    draws: int = 1
    thin: int | None = None
    guide: str | None = None
    guide_probe: list[float] | None = None
    guide_couplings: list[float] | None = None  # as the pilot run fitted them
    given_weights: bool | None = None  # True where they are the user's, and no method's
    noise_seed: int | None = None  # for chains from given links, the seed mixed with their hash
    sector_moves: bool | None = None  # True where the centre and the flux have their moves
    piloted: bool | None = None  # True where a pilot run has found the schedule's length
    frozen_charge: bool | None = None  # in four dimensions, as that pilot run found it
    slowest_time: float | None = None  # the longest autocorrelation time that it saw, in draws, if a chain has several

    @property
    def seed_of_noise(self) -> int | None:
        return self.seed if self.noise_seed is None else self.noise_seed

    @property
    def has_weights(self) -> bool:
        return self.method == "weighted-sde" or bool(self.given_weights)

    @property
    def format_version(self) -> int:
        """The oldest that can hold them."""
        if any(getattr(self, name) is not None for name in SINCE_FORMAT_3):
            return 3
        return 2 if self.has_weights or self.guide or _LEAPFROG in (self.schedule or {}) else 1

    def known(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def differences(self, wanted: Self) -> list[str]:
        """What keeps `wanted` from continuing this run. A run keeps what it has chosen for itself."""
        ignored = dict.fromkeys(("default_schedule", "start", "guide_couplings", *SINCE_FORMAT_3))
        return list(differences(asdict(self) | ignored, asdict(wanted) | ignored))


def alike(first: Sequence[float] | None, second: Sequence[float] | None) -> bool:
    """Whether two probes agree."""
    if first is None or second is None:
        return first is second
    tolerance = _PROBE_TOLERANCE * max(map(abs, first))
    return len(first) == len(second) and all(abs(a - b) <= tolerance for a, b in zip(first, second, strict=True))


def as_dict(schedule: Any) -> dict[str, Any]:
    """A dataclass's fields, with numpy's and torch's numbers as Python's."""
    fields = {name: value for name, value in asdict(schedule).items() if (name, value) != (_LEAPFROG, 1)}
    return {name: value.item() if hasattr(value, "item") else value for name, value in fields.items()}


def differences(recorded: Mapping[str, Any], wanted: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name in {**recorded, **wanted}:
        there, here = recorded.get(name), wanted.get(name)
        if isinstance(there, dict) and isinstance(here, dict):
            if there.keys() ^ here.keys() <= {_LEAPFROG}:
                yield from differences(there, here, f"the {name}'s ")
        elif name.endswith("_probe"):
            # An action has none if it is built in, or if the file is from before probes.
            if not alike(there, here) and (name != "action_probe" or (there and here)):
                yield f"the {name.removesuffix('_probe')} gives other values"
        elif _plain(there) != _plain(here):
            if name.endswith("_sha256"):
                yield f"another {name.removesuffix('_sha256')}"
            else:
                yield f"{prefix}{name} {there} there, and {here} here"


def _plain(value: Any) -> Any:
    """JSON turns tuples into lists."""
    return list(value) if isinstance(value, tuple) else value
