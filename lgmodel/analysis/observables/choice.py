"""From the names and functions that `measure` is given to observables."""

import re
from collections.abc import Iterable, Iterator, Mapping

from lgkernels.chains import Group
from lgmodel.analysis.exact.values import loop_sizes
from lgmodel.analysis.observables.base import Observable
from lgmodel.analysis.observables.condensate import Condensate
from lgmodel.analysis.observables.loops import CreutzRatio, WilsonLoop
from lgmodel.analysis.observables.own import Function, OwnObservable
from lgmodel.analysis.observables.partition_function import LogZ
from lgmodel.analysis.observables.polyakov import PolyakovLoop, PolyakovModulus, PolyakovSusceptibility
from lgmodel.analysis.observables.topology import TopologicalSusceptibility
from lgmodel.support.checks import function_name, lattice_name

# The user chooses an observable by its name, or gives a function of the links.
Choice = str | Function
Choices = Mapping[str, Choice] | Iterable[Choice] | Choice

_BY_NAME = {
    each.name: each
    for each in (PolyakovLoop(), PolyakovModulus(), PolyakovSusceptibility(), TopologicalSusceptibility(), LogZ())
}
_WITH_SIDES = {"w": WilsonLoop, "creutz": CreutzRatio}


def built_in(name: object) -> Observable | None:
    """The observable with this name in any usual spelling, such as "W2x3" or "w2×3", or None."""
    text = str(name).lower().replace("×", "x")
    if found := re.fullmatch(rf"({'|'.join(_WITH_SIDES)})([1-9]\d*)x([1-9]\d*)", text):
        return _WITH_SIDES[found[1]](int(found[2]), int(found[3]))
    return _BY_NAME.get(text)


def choose(
    choices: Choices | None,
    group: Group,
    lattice: tuple[int, ...],
    has_weights: bool,
    kappa: float | None = None,
    csw: float | None = None,
) -> dict[str, Observable]:
    """The observables by the user's names. Loops that do not fit are left out, unless the user has renamed them.

    `kappa` and `csw` are those of any dynamical quarks.
    """
    if choices is None:
        return {each.name: each for each in _defaults(group, lattice, has_weights)}
    named: dict[str, Observable | Function] = {}
    for name, choice in _named(choices, None if kappa is None else Condensate(kappa, csw or 0.0)):
        if named.setdefault(name, choice) != choice:
            raise ValueError(f"two observables have the name {name!r}: give a dict, with a name for each")
        if built_in(name) not in (None, choice) or name == "log_weights":
            raise ValueError(f"the name {name!r} clashes with a built-in one: call your observable something else")
    chosen = {name: each if isinstance(each, Observable) else OwnObservable(name, each) for name, each in named.items()}
    for each in chosen.values():
        each.check(group, lattice, has_weights)
    unfit = [name for name, each in chosen.items() if not each.fits(group, lattice)]
    for name in unfit:
        if name != chosen[name].name:
            raise ValueError(f"{name!r} is {chosen[name].name}, which does not fit the lattice {lattice_name(lattice)}")
    if unfit and len(unfit) == len(chosen):
        raise ValueError(f"none of {', '.join(unfit)} fits the lattice {lattice_name(lattice)}: choose smaller loops")
    return {name: each for name, each in chosen.items() if name not in unfit}


def _defaults(group: Group, lattice: tuple[int, ...], has_weights: bool) -> Iterator[Observable]:
    squares = (WilsonLoop(side, side) for side in loop_sizes(lattice).values())
    yield from (loop for loop in squares if loop.fits(group, lattice))
    if group.has_charge(len(lattice)):
        yield TopologicalSusceptibility()
    if has_weights:
        yield LogZ()


def _named(choices: Choices, condensate: Condensate | None) -> Iterator[tuple[str, Observable | Function]]:
    if isinstance(choices, str):
        choices = re.split(r"[,\s]+", choices.strip(", "))
    if not isinstance(choices, Mapping):
        for each in [choices] if callable(choices) else choices:
            if callable(each):
                yield function_name(each), each
            else:
                known = _known(each, condensate)
                yield known.name, known
        return
    for name, each in choices.items():
        if not isinstance(name, str) or not name:
            raise TypeError(f"an observable has the name {name!r}, but needs some text")
        if callable(each) or isinstance(each, str):
            yield name, each if callable(each) else _known(each, condensate)
        elif observable := condensate if name == Condensate.name else built_in(name):
            # Earlier results, or exact values, stand for their names.
            yield observable.name, observable
        else:
            raise TypeError(f"the observable {name!r} is {each!r}, but must be a function or a name such as 'W1x1'")


def _known(name: object, condensate: Condensate | None) -> Observable:
    # It is not among the built-in names, since a function of the user's may have this one.
    if str(name).lower() == Condensate.name:
        if condensate is None:
            raise ValueError("condensate needs an ensemble with dynamical quarks, whose kappa it takes")
        return condensate
    if (observable := built_in(name)) is None:
        raise ValueError(f"unknown observable {name!r}: choose from W2x3, creutz2x2, {', '.join(_BY_NAME)}, condensate")
    return observable
