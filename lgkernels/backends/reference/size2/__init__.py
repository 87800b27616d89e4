"""The maps of 2×2 matrices, in closed form."""

from lgkernels.backends.reference.size2.functions import expm, logm
from lgkernels.backends.reference.size2.group import group_exp, group_log, project

__all__ = ["expm", "group_exp", "group_log", "logm", "project"]
