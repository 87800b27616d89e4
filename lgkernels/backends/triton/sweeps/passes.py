"""A program of sweeps as passes over the lattice, each with the copies of the links that it reads and writes."""

from typing import NamedTuple

from lgkernels.backends.interface import Program, Sweep


class Pass(NamedTuple):
    sweep: Sweep
    source: int
    target: int
    ticks: int  # it draws its noise so many steps after the state's


def passes(program: Program, by_force: bool, copy: int) -> tuple[list[Pass], int]:
    """The proposal begins in `copy`. Also returns where it ends.

    Most passes that read the force compute it on the way. Both kinds of drift are a `DRIFT` of their source.
    """
    found, ticks = [], 0
    for sweep, following in zip(program, (*program[1:], None), strict=True):
        source = copy if sweep in (Sweep.PROPOSAL_DRIFT, Sweep.LEAP) else 0
        match sweep:
            case Sweep.TICK:
                ticks += 1
            case Sweep.DRIFT | Sweep.PROPOSAL_DRIFT:
                if not by_force or (sweep == Sweep.DRIFT and following != Sweep.FIRST_LEAP):
                    found.append(Pass(Sweep.DRIFT, source, source, ticks))
            case _:
                copy = {Sweep.MOVE: 0, Sweep.PROPOSE: 1, Sweep.FIRST_LEAP: 1, Sweep.LEAP: 3 - copy}.get(sweep, copy)
                found.append(Pass(sweep, source, copy, ticks))
    return found, copy
