"""The gauge groups. This is the only list of them."""

import math
from dataclasses import dataclass

# A sparse matrix, as {(row, column): entry}.
Generator = dict[tuple[int, int], complex]


@dataclass(frozen=True)
class Group:
    name: str
    size: int  # N
    is_special: bool

    def __str__(self) -> str:
        return self.name

    @property
    def dimension(self) -> int:
        """The number of generators."""
        return self.size**2 - self.is_special

    @property
    def norm(self) -> float:
        """Tr T² of each generator."""
        return 1.0 if self.size == 1 else 0.5

    @property
    def generators(self) -> list[Generator]:
        """The generators T: Gell-Mann's λ/2, which is σ/2 at N = 2, then 1/√(2N) for U(N). U(1) has T = 1."""
        found: list[Generator] = []
        for last in range(1, self.size):
            for i in range(last):
                found += [{(i, last): 0.5, (last, i): 0.5}, {(i, last): -0.5j, (last, i): 0.5j}]
            norm = 1 / math.sqrt(2 * last * (last + 1))
            found.append({(i, i): norm if i < last else -last * norm for i in range(last + 1)})
        unit: Generator = {(i, i): math.sqrt(self.norm / self.size) for i in range(self.size)}
        return found if self.is_special else [*found, unit]

    def links_shape(self, lattice: tuple[int, ...]) -> tuple[int, ...]:
        return *lattice, len(lattice), self.size, self.size

    def has_charge(self, dims: int) -> bool:
        """Whether the determinant can wind round a lattice of so many dimensions."""
        return not self.is_special and dims == 2


GROUPS = {name: Group(name, int(name[-1]), name.startswith("S")) for name in ("U1", "SU2", "U2", "SU3", "U3")}
SIZES = sorted({group.size for group in GROUPS.values()})
# The length of an algebra element tells its group.
BY_DIMENSION = {group.dimension: group for group in GROUPS.values()}


def group_of_algebra(length: int) -> Group:
    """The group with so many generators. Unlike a dict, this takes the symbolic sizes of `torch.compile`."""
    return next(group for group in GROUPS.values() if group.dimension == length)


def group_named(name: str) -> Group:
    """The group with this name, in any usual spelling such as "u2" or "SU(2)"."""
    if isinstance(name, str):
        plain = "".join(letter for letter in name.upper() if letter not in "()_- ")
        if plain in GROUPS:
            return GROUPS[plain]
    raise ValueError(f"unknown group {name!r}: choose from {', '.join(GROUPS)}")
