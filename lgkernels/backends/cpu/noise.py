"""Philox4x32-10 in lanes. Words live in 64-bit lanes, where their products fit."""

import numpy as np

from lgkernels.backends.cpu.elementary import cos_sin_of_turns, log_of_normal
from lgkernels.backends.cpu.jit import inline, kernel
from lgkernels.backends.cpu.lanes import Lanes, convert, sqrt, width
from lgkernels.backends.cpu.records import store_records
from lgkernels.backends.cpu.tensors import rows_from
from lgkernels.backends.philox import KEY_STEPS, MULTIPLIERS, ROUNDS, WORD

Four = tuple[Lanes, Lanes, Lanes, Lanes]


@inline
def philox(seed: int, place: Lanes, step: int, chain: Lanes, purpose: int) -> Four:
    # The high halves carry rubbish, which the 32-bit products and the final truncation ignore.
    a, b, c, d = place, place * 0 + step, chain, place * 0 + purpose
    for turn in range(ROUNDS):
        p, q = (a & WORD) * MULTIPLIERS[0], (c & WORD) * MULTIPLIERS[1]
        a, b = (q >> 32) ^ b ^ (seed + turn * KEY_STEPS[0]), q
        c, d = (p >> 32) ^ d ^ ((seed >> 32) + turn * KEY_STEPS[1]), p
    return a, b, c, d


@inline
def _uniform(word: Lanes, like: np.ndarray) -> Lanes:
    return (convert(convert(word, np.uint32(0)), like) + 0.5) * 2.0**-32


@inline
def uniforms(seed: int, place: Lanes, step: int, chain: Lanes, purpose: int, like: np.ndarray) -> Four:
    """Four numbers in (0, 1], in the precision of `like`."""
    a, b, c, d = philox(seed, place, step, chain, purpose)
    return _uniform(a, like), _uniform(b, like), _uniform(c, like), _uniform(d, like)


@inline
def box_muller(u: Lanes, turns: Lanes) -> tuple[Lanes, Lanes]:
    radius = sqrt(-2 * log_of_normal(u))
    cos, sin = cos_sin_of_turns(turns)
    return radius * cos, radius * sin


@kernel
def draw(
    start: int,
    stop: int,
    out: np.ndarray,
    seed: int,
    step: int,
    first_chain: int,
    purpose: int,
    places: int,
    normal: bool,
) -> None:
    """Row `chain · places + place` gets that place's four numbers."""
    for chain in range(start // places, -(-stop // places)):
        end = min(stop, (chain + 1) * places)
        for first in range(max(start, chain * places), end, width(out)):
            rows = rows_from(first, end, out)
            u = uniforms(seed, rows - chain * places, step, rows * 0 + (first_chain + chain), purpose, out)
            store_records(out, 4 * rows, 0, box_muller(u[0], u[1]) + box_muller(u[2], u[3]) if normal else u)
