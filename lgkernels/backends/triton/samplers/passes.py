"""A program of instructions as passes over the lattice, each with the copies of the links that it reads and writes."""

from typing import NamedTuple

from lgkernels.backends.interface import Instruction, Program


class Pass(NamedTuple):
    instruction: Instruction
    source: int
    target: int
    ahead: int  # it draws its noise so many steps after the state's


def passes(program: Program, by_force: bool, copy: int) -> tuple[list[Pass], int]:
    """The program's passes, and the copy in which the proposal ends. It begins in `copy`.

    Most passes that read the force compute it on the way. Both kinds of drift are a `DRIFT` of their source.
    """
    found, ahead = [], 0
    for instruction, following in zip(program, (*program[1:], None), strict=True):
        source = copy if instruction in (Instruction.PROPOSAL_DRIFT, Instruction.LEAP) else 0
        match instruction:
            case Instruction.NEXT_STEP:
                ahead += 1
            case Instruction.DRIFT | Instruction.PROPOSAL_DRIFT:
                if not by_force or (instruction == Instruction.DRIFT and following != Instruction.FIRST_LEAP):
                    found.append(Pass(Instruction.DRIFT, source, source, ahead))
            case _:
                copy = {
                    Instruction.MOVE: 0,
                    Instruction.PROPOSE: 1,
                    Instruction.FIRST_LEAP: 1,
                    Instruction.LEAP: 3 - copy,
                }.get(instruction, copy)
                found.append(Pass(instruction, source, copy, ahead))
    return found, copy
