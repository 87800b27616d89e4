"""Plain torch: the definition of every op, and the path for devices without a back end of their own."""

from lgkernels.backends.reference.action import plaquettes, topological_charge, wilson_action, wilson_force
from lgkernels.backends.reference.chains import ReferenceSweeps as Sweeps
from lgkernels.backends.reference.conv import bilinear_conv
from lgkernels.backends.reference.maps import expm, group_exp, group_log, logm, project
from lgkernels.backends.reference.matrix import matmul
from lgkernels.backends.reference.transport import transport, wilson_line
from lgkernels.backends.reference.updates import langevin_step, log_acceptance

__all__ = [
    "Sweeps",
    "bilinear_conv",
    "expm",
    "group_exp",
    "group_log",
    "langevin_step",
    "log_acceptance",
    "logm",
    "matmul",
    "plaquettes",
    "project",
    "topological_charge",
    "transport",
    "wilson_action",
    "wilson_force",
    "wilson_line",
]
