"""The maps of 2×2 matrices, in closed form. Group elements are quaternions."""

from lgkernels.formulas.group.size2.functions import expm, logm
from lgkernels.formulas.group.size2.group import exponential, haar, logarithm, nearest

__all__ = ["expm", "exponential", "haar", "logarithm", "logm", "nearest"]
