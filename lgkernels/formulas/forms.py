"""Which form holds a group's links and fields. A formula that takes either tells them apart by their length."""

from typing import Any, TypeVar

from lgkernels.formulas.matrices import Matrix
from lgkernels.formulas.parts import EntryParts
from lgkernels.formulas.quaternions import PauliParts, Quaternion
from lgkernels.groups import Group

Link = TypeVar("Link", Quaternion, Matrix)
Parts = TypeVar("Parts", PauliParts, EntryParts)


def link_length(group: Group) -> int:
    return {"SU2": 4, "U2": 6}.get(group.name, 2 * group.size**2)


def parts_length(group: Group) -> int:
    """That of a sum of products of the group's elements, with real weights."""
    return 4 if group.name == "SU2" else 2 * group.size**2


def parts_of(m: Quaternion | Matrix) -> Any:
    if isinstance(m, Quaternion):
        return m.parts
    return (PauliParts if m.size == 2 else EntryParts).from_matrix(m)


def axis_length(group: Group) -> int:
    """Of the winding move."""
    return 3 if group.size == 2 else 2 * group.size
