"""The sampling methods. Each file holds one: its schedule, its defaults and its stages."""

from lgmodel.sampling.methods.base import AnySchedule, Method
from lgmodel.sampling.methods.heatbath import Heatbath, suits_heatbath
from lgmodel.sampling.methods.hmc import HMC
from lgmodel.sampling.methods.langevin import Langevin
from lgmodel.sampling.methods.maala import MAALA
from lgmodel.sampling.methods.reverse_sde import ReverseSDE
from lgmodel.sampling.methods.weighted_sde import WeightedSDE
from lgmodel.theory.theory import Theory

METHODS: dict[str, Method] = {
    method.name: method for method in (MAALA(), HMC(), Heatbath(), Langevin(), ReverseSDE(), WeightedSDE())
}


def method_named(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise ValueError(f"unknown method {name!r}: choose from {', '.join(METHODS)}")
    return METHODS[name]


def implied_method(schedule: AnySchedule | None, model: object, guide: object) -> Method | None:
    """The method that the other arguments of `sample` call for, if any."""
    if schedule is not None:
        return next((method for method in METHODS.values() if isinstance(schedule, method.schedule_type)), MAALA())
    if model is not None:
        return MAALA()
    return None if guide is None else HMC()


def default_method(theory: Theory, has_defect: bool = False) -> Method:
    if len(theory.lattice) == 2 and not has_defect and not theory.fermions:
        return MAALA()
    return Heatbath() if suits_heatbath(theory) else HMC()
