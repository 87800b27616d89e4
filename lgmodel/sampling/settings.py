"""What is known of how an ensemble was made. Files record it, and a run continues only its own."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import torch

from lgkernels.chains import Group, group_named
from lgmodel.sampling.methods import method_named
from lgmodel.sampling.methods.base import AnySchedule, Method
from lgmodel.support.comparison import as_dict, differences
from lgmodel.theory.phases import Start

# A run chooses these for itself, so they do not keep a later call from continuing it.
_CHOSEN = (
    *("default_schedule", "start", "guide_couplings", "noise_seed"),
    *("sector_moves", "piloted", "frozen_charge", "slowest_time", "ladder", "local_sweeps"),
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """None means that a setting is unknown, or does not apply."""

    group: Group
    lattice: tuple[int, ...]
    dtype: torch.dtype
    beta: float | None = None
    action: str = "wilson"
    kappa: float | None = None  # of the lightest dynamical quarks
    csw: float | None = None
    stiffness: float | None = None  # see `Theory`
    action_probe: list[float] | None = None  # the values of the user's action on fixed links
    seed: int | None = None
    method: Method | None = None
    schedule: AnySchedule | None = None
    default_schedule: bool = False
    model_sha256: str | None = None
    model_probe: list[float] | None = None  # the score on fixed links, for a model with hooks or its own code
    start: Start | None = None  # None is the Haar measure, or given links that are not hot
    start_sha256: str | None = None
    draws: int = 1
    thin: int | None = None
    guide: str | None = None
    guide_probe: list[float] | None = None
    guide_couplings: list[float] | None = None  # as the pilot run fitted them
    given_weights: bool | None = None  # True if the weights are the user's, and no method's
    noise_seed: int | None = None  # for chains from given links, the seed mixed with their hash
    sector_moves: bool | None = None  # True if the centre and the flux have their moves
    piloted: bool | None = None  # True if a pilot run has found the schedule's length
    frozen_charge: bool | None = None  # in four dimensions, as that pilot run found it
    slowest_time: float | None = None  # the longest autocorrelation time that it saw, in draws, if a chain has several
    defect: int | None = None  # its side
    given_ladder: list[float] | None = None
    ladder: list[float] | None = None  # the replicas' weights: the given ones, or those that a pilot run has found
    local_sweeps: int | None = None  # round the defect, after each update

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        """Read the settings from the plain values that a file holds."""
        method = schedule = None
        try:
            if record.get("method"):
                method = method_named(record["method"])
                schedule = method.schedule_type(**record["schedule"]) if record.get("schedule") else None
        except (TypeError, ValueError) as error:
            raise ValueError(f"its schedule is damaged ({error})") from None
        objects = {
            "group": group_named(record["group"]),
            "lattice": tuple(record["lattice"]),
            "dtype": getattr(torch, record["dtype"]),
            "method": method,
            "schedule": schedule,
        }
        return cls(**{**record, **objects})

    def record(self) -> dict[str, Any]:
        """The known settings as plain values, for a file."""
        values = {field.name: getattr(self, field.name) for field in fields(self)} | {
            "group": self.group.name,
            "dtype": str(self.dtype).removeprefix("torch."),
            "method": self.method and self.method.name,
            "schedule": self.schedule and as_dict(self.schedule),
        }
        return {name: value for name, value in values.items() if value is not None}

    @property
    def seed_of_noise(self) -> int | None:
        return self.seed if self.noise_seed is None else self.noise_seed

    @property
    def has_weights(self) -> bool:
        return bool(self.given_weights or (self.method and self.method.has_weights))

    def differences(self, wanted: Self) -> list[str]:
        """Describe what keeps a run with the `wanted` settings from continuing this one."""
        ignored = dict.fromkeys(field.name for field in fields(self))
        there, here = (ignored | each.record() | dict.fromkeys(_CHOSEN) for each in (self, wanted))
        return list(differences(there, here))
