"""The source of all noise: Philox4x32-10, keyed by the seed and counted by (place, step, chain, purpose).

A place is a link (site · D + direction), a tile, a direction, two entries of a fermion field, or 0 for what a whole
chain draws once.
"""

from typing import Any

MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
KEY_STEPS = 0x9E3779B9, 0xBB67AE85
ROUNDS = 10
WORD = 0xFFFFFFFF

# Purposes
START, START_PHASE, KICK, ACCEPT, WINDING, SHARED, HEATBATH, CENTRE, SECTOR, CALLER, PSEUDOFERMION = range(11)
# A counter gives four numbers. For each further four, the purpose grows by this.
NEXT_DRAW = 256
# The heatbath's first two draws give axes. Then each round of trials has a draw for each of four subgroups.
NEXT_TRIAL = 4 * NEXT_DRAW
# Hasenbusch's splitting may make so many factors of one determinant.
MOST_FACTORS = 16


def first_trial(subgroup: int) -> int:
    """The purpose of the heatbath's first trial in this subgroup."""
    return HEATBATH + (2 + subgroup) * NEXT_DRAW


def pseudofermion(term: int, factor: int) -> int:
    """The purpose of this factor of an action's term with fermions."""
    return PSEUDOFERMION + (term * MOST_FACTORS + factor) * NEXT_DRAW


def draws_for(count: int) -> int:
    """How many counters give so many numbers."""
    return -(-count // 4)


def start_normals(size: int) -> int:
    """How many normal numbers a Haar-random link takes: those of N - 1 complex rows, and no fewer than one draw."""
    return max(4, 2 * size * (size - 1))


def philox(seed: Any, place: Any, step: Any, chain: Any, purpose: Any) -> tuple[Any, Any, Any, Any]:
    """Four 32-bit words, for counters that are ints, int64 tensors or the numbers of a formula."""
    a, b, c, d = place, step, chain, purpose
    for turn in range(ROUNDS):
        low_key = (seed + turn * KEY_STEPS[0]) & WORD
        high_key = ((seed >> 32) + turn * KEY_STEPS[1]) & WORD
        # A product may wrap round in int64, which keeps all its bits.
        p, q = a * MULTIPLIERS[0], c * MULTIPLIERS[1]
        a, b, c, d = ((q >> 32) ^ b ^ low_key) & WORD, q & WORD, ((p >> 32) ^ d ^ high_key) & WORD, p & WORD
    return a, b, c, d


def shared_uniforms(seed: int, step: int) -> list[float]:
    """Four numbers in (0, 1) that all chains share at this step."""
    return [(word + 0.5) / 2**32 for word in philox(seed, 0, step, 0, SHARED)]


def shared_site(lattice: tuple[int, ...], seed: int, step: int) -> tuple[int, ...]:
    """A site that all chains share at this step: where the winding move's tiles begin."""
    return tuple(int(u * extent) for u, extent in zip(shared_uniforms(seed, step), lattice, strict=False))


def signed(seed: int) -> int:
    """The seed's 64 bits as a signed integer, which is how kernels take it."""
    return seed - 2**64 if seed >= 2**63 else seed
