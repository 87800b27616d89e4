"""The field strength, from the mean of a plane's four leaves."""

from lgkernels.formulas.group.maps import algebra_matrix
from lgkernels.formulas.numbers.matrices import Matrix
from lgkernels.groups import Group
from lgkernels.tracing.reals import Real, real
from lgkernels.tracing.records import formula


@formula
def strength(leaves: Matrix, group: Group) -> Matrix:
    return algebra_matrix(leaves.algebra_part(group), real(0))


@formula
def scaled_strength(factor: Real, leaves: Matrix, group: Group) -> Matrix:
    return factor * strength(leaves, group)


@formula
def overlap(other: Matrix, leaves: Matrix, group: Group) -> Real:
    """-Tr F F'"""
    return group.norm * leaves.algebra_part(group).dot(other.algebra_part(group))


@formula
def energy(leaves: Matrix, group: Group) -> Real:
    return overlap(leaves, leaves, group)
