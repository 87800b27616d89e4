"""What `measure` is asked for: the names, and what each stands for."""

import re
from collections.abc import Iterable, Iterator, Mapping

from lgkernels.chains import group_named
from lgmodel._checks import function_name, lattice_name
from lgmodel.analysis.exact import loop_sizes
from lgmodel.analysis.kinds import is_built_in, planes_of, sides, usual_spelling
from lgmodel.analysis.own import Function

Observable = str | Function
Observables = Mapping[str, Observable] | Iterable[Observable] | Observable


def choose(
    observables: Observables | None, group: str, lattice: tuple[int, ...], has_weights: bool = False
) -> dict[str, Observable]:
    """Built-in ones get their usual spelling. Loops that do not fit are left out, unless the user has renamed them."""
    has_charge = group_named(group).has_charge(len(lattice))

    def fits(kind: str) -> bool:
        # Round a whole plane, commuting links cancel. That loop is 1, and its error would be mere rounding.
        can_cancel = group_named(group).size == 1 and kind.startswith("W")
        planes = planes_of(kind, lattice)
        return any(not can_cancel or sides(kind) != (lattice[mu], lattice[nu]) for mu, nu in planes)

    if observables is None:
        observables = [*filter(fits, loop_sizes(lattice)), *["chi_top"] * has_charge, *["log_z"] * has_weights]
    chosen: dict[str, Observable] = {}
    for name, observable in _named(observables):
        if chosen.setdefault(name, observable) != observable:
            raise ValueError(f"two observables have the name {name!r}: give a dict, with a name for each")
        _check(name, observable, has_charge, has_weights)
    unfit = [name for name, observable in chosen.items() if isinstance(observable, str) and not fits(observable)]
    for name in unfit:
        if name != chosen[name]:
            raise ValueError(f"{name!r} is {chosen[name]}, which does not fit the lattice {lattice_name(lattice)}")
    if unfit and len(unfit) == len(chosen):
        raise ValueError(f"none of {', '.join(unfit)} fits the lattice {lattice_name(lattice)}: choose smaller loops")
    return {name: observable for name, observable in chosen.items() if name not in unfit}


def _named(observables: Observables) -> Iterator[tuple[str, Observable]]:
    if isinstance(observables, str):
        observables = re.split(r"[,\s]+", observables.strip(", "))
    if not isinstance(observables, Mapping):
        for each in [observables] if callable(observables) else observables:
            yield (function_name(each), each) if callable(each) else (usual_spelling(each), usual_spelling(each))
        return
    for name, each in observables.items():
        if not isinstance(name, str) or not name:
            raise TypeError(f"an observable has the name {name!r}, but needs some text")
        if callable(each) or isinstance(each, str):
            yield name, each if callable(each) else usual_spelling(each)
        elif is_built_in(usual_spelling(name)):
            # Earlier results, or exact values, stand for their names.
            yield usual_spelling(name), usual_spelling(name)
        else:
            raise TypeError(f"the observable {name!r} is {each!r}, but must be a function or a name such as 'W1x1'")


def _check(name: str, observable: Observable, has_charge: bool, has_weights: bool) -> None:
    if (is_built_in(usual_spelling(name)) and usual_spelling(name) != observable) or name == "log_weights":
        raise ValueError(f"the name {name!r} clashes with a built-in one: call your observable something else")
    if observable == "chi_top" and not has_charge:
        raise ValueError("chi_top is measured only for U1, U2 and U3 in two dimensions")
    if observable == "log_z" and not has_weights:
        raise ValueError("log_z needs an ensemble with weights: draw one by the method weighted-sde")
    if isinstance(observable, str) and not is_built_in(observable):
        raise ValueError(
            f"unknown observable {observable!r}: "
            "choose from W2x3, creutz2x2, polyakov, abs_polyakov, chi_polyakov, chi_top"
        )
