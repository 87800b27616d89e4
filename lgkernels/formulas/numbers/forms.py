"""Which form holds a group's links and fields. A formula that takes either tells them apart by their length."""

from typing import Any, TypeVar

from lgkernels.formulas.numbers.hermitian import EntryParts
from lgkernels.formulas.numbers.matrices import Matrix
from lgkernels.formulas.numbers.quaternions import PauliParts, Quaternion
from lgkernels.groups import Group

Link = TypeVar("Link", Quaternion, Matrix)
HermitianParts = TypeVar("HermitianParts", PauliParts, EntryParts)


def link_length(group: Group) -> int:
    """How many reals a packed link has."""
    return {"SU2": 4, "U2": 6}.get(group.name, 2 * group.size**2)


def parts_length(group: Group) -> int:
    """How many reals a field of the network has: a real combination of products of the group's elements."""
    return 4 if group.name == "SU2" else 2 * group.size**2


def parts_of(m: Quaternion | Matrix) -> Any:
    if isinstance(m, Quaternion):
        return m.parts
    return (PauliParts if m.size == 2 else EntryParts).from_matrix(m)


def axis_length(group: Group) -> int:
    """How many reals the axis of the winding move has."""
    return 3 if group.size == 2 else 2 * group.size
