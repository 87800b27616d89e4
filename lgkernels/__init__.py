"""Fast, differentiable kernels for U(1), SU(2), U(2), SU(3) and U(3) lattice gauge fields in torch."""

from lgkernels import layouts, nn
from lgkernels.backends import use_backend
from lgkernels.ops.action import plaquettes, topological_charge, wilson_action, wilson_force
from lgkernels.ops.conv import bilinear_conv
from lgkernels.ops.matrix import expm, group_exp, group_log, logm, matmul, project
from lgkernels.ops.transport import transport, wilson_line
from lgkernels.ops.updates import langevin_step, metropolis_step

__version__ = "0.1.0"

__all__ = [
    "bilinear_conv",
    "expm",
    "group_exp",
    "group_log",
    "langevin_step",
    "layouts",
    "logm",
    "matmul",
    "metropolis_step",
    "nn",
    "plaquettes",
    "project",
    "topological_charge",
    "transport",
    "use_backend",
    "wilson_action",
    "wilson_force",
    "wilson_line",
]
