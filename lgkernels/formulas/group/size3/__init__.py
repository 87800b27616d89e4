"""The maps of 3×3 matrices. None divides by a difference of eigenvalues, so equal ones are no special case."""

from lgkernels.formulas.group.size3.exp import expm, exponential
from lgkernels.formulas.group.size3.log import logarithm, logm
from lgkernels.formulas.group.size3.projection import haar, nearest

__all__ = ["expm", "exponential", "haar", "logarithm", "logm", "nearest"]
