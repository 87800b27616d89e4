"""What an estimate is of, whatever the user calls it: a built-in name, "own NAME", "W(r,t)" or "V(r,t)".

"V(r)" is a potential whose time the data are still to choose.
"""

import re
from itertools import permutations

POLYAKOV = "polyakov", "abs_polyakov", "chi_polyakov"


def usual_spelling(name: object) -> str:
    return re.sub(r"^w(?=\d)", "W", str(name).lower().replace("×", "x"))


def is_built_in(kind: str) -> bool:
    return bool(sides(kind)) or kind in ("chi_top", "log_z", *POLYAKOV)


def is_ratio(kind: str) -> bool:
    """Whether it is a sum of the logarithms of loops."""
    return kind.startswith(("creutz", "V("))


def sides(kind: str) -> tuple[int, int] | None:
    """Of a loop or a Creutz ratio."""
    found = re.fullmatch(r"(?:W|creutz)([1-9]\d*)x([1-9]\d*)", kind)
    return (int(found[1]), int(found[2])) if found else None


def static_sides(kind: str) -> tuple[int, int] | None:
    """The distance and the time of a loop on smeared links, or of the potential."""
    found = re.fullmatch(r"[WV]\((\d+),(\d+)\)", kind)
    return (int(found[1]), int(found[2])) if found else None


def distance_of(kind: str) -> int | None:
    """Of a potential that names no time."""
    return int(found[1]) if (found := re.fullmatch(r"V\((\d+)\)", kind)) else None


def loops_in(kind: str) -> dict[str, tuple[int, int, int]]:
    """By its series, each loop's sides and, in a ratio, the coefficient of its logarithm."""
    a, b = sides(kind) or static_sides(kind) or (0, 0)
    if not is_ratio(kind):
        return {kind: (a, b, 1)} if a else {}
    if static_sides(kind):
        return {f"W({a},{b})": (a, b, 1), f"W({a},{b + 1})": (a, b + 1, -1)}
    terms = (a, b, -1), (a - 1, b - 1, -1), (a - 1, b, 1), (a, b - 1, 1)
    return {f"W{i}x{j} of {kind}": (i, j, sign) for i, j, sign in terms if i and j}


def wraps(kind: str, lattice: tuple[int, ...]) -> bool:
    """Whether a loop spans the lattice in every plane."""
    return not _fitting(kind, tuple(extent - 1 for extent in lattice))


def planes_of(kind: str, lattice: tuple[int, ...]) -> list[tuple[int, int]]:
    """The directions of the two sides. A loop that spans the lattice is another quantity, so it is the last resort."""
    return _fitting(kind, tuple(extent - 1 for extent in lattice)) or _fitting(kind, lattice)


def _fitting(kind: str, room: tuple[int, ...]) -> list[tuple[int, int]]:
    a, b = sides(kind) or (1, 1)
    return [(mu, nu) for mu, nu in permutations(range(len(room)), 2) if a <= room[mu] and b <= room[nu]]
