"""Fast, differentiable kernels for U(1), SU(2), U(2), SU(3) and U(3) lattice gauge fields in torch."""

from lgkernels import layouts, nn
from lgkernels.actions.fermions import TwoFlavours
from lgkernels.actions.loops import LoopAction
from lgkernels.backends import use_backend
from lgkernels.chains.samplers import Chains
from lgkernels.ops.action import plaquettes, staples, topological_charge, wilson_action, wilson_force
from lgkernels.ops.clover import clover_charge, energy_density, field_strength
from lgkernels.ops.conv import bilinear_conv
from lgkernels.ops.fermions import WilsonDirac, gamma_matrices, hop
from lgkernels.ops.lines import path_sum
from lgkernels.ops.matrix import expm, group_exp, group_log, logm, matmul, project, trace
from lgkernels.ops.smearing import gradient_flow, stout, stout_layer
from lgkernels.ops.transport import transport, transport_vectors, wilson_line
from lgkernels.ops.updates import langevin_step, metropolis_step

__version__ = "0.2.0"

__all__ = [
    "Chains",
    "LoopAction",
    "TwoFlavours",
    "WilsonDirac",
    "bilinear_conv",
    "clover_charge",
    "energy_density",
    "expm",
    "field_strength",
    "gamma_matrices",
    "gradient_flow",
    "group_exp",
    "group_log",
    "hop",
    "langevin_step",
    "layouts",
    "logm",
    "matmul",
    "metropolis_step",
    "nn",
    "path_sum",
    "plaquettes",
    "project",
    "staples",
    "stout",
    "stout_layer",
    "topological_charge",
    "trace",
    "transport",
    "transport_vectors",
    "use_backend",
    "wilson_action",
    "wilson_force",
    "wilson_line",
]
