"""Plain torch: the definition of every op, and the path for devices without a back end of their own."""

from lgkernels.backends.reference.action import plaquettes, staples, topological_charge, wilson_action, wilson_force
from lgkernels.backends.reference.algebra import algebra_matrix, algebra_part
from lgkernels.backends.reference.chains import ReferenceChains as BackendChains
from lgkernels.backends.reference.clover import clover_charge, energy_density, field_strength
from lgkernels.backends.reference.conv import bilinear_conv
from lgkernels.backends.reference.dynamical import DynamicalDirac as even_odd_dirac
from lgkernels.backends.reference.fermions import hop, solve, wilson_dirac
from lgkernels.backends.reference.loops import loop_action, loop_force, weighted_lines
from lgkernels.backends.reference.maps import expm, group_exp, group_log, logm, project
from lgkernels.backends.reference.matrix import matmul, trace
from lgkernels.backends.reference.smearing import gradient_flow, stout, stout_layer, unsmear
from lgkernels.backends.reference.transport import transport, transport_columns, wilson_line
from lgkernels.backends.reference.updates import choose_lattices, langevin_step, log_acceptance

__all__ = [
    "BackendChains",
    "algebra_matrix",
    "algebra_part",
    "bilinear_conv",
    "choose_lattices",
    "clover_charge",
    "energy_density",
    "even_odd_dirac",
    "expm",
    "field_strength",
    "gradient_flow",
    "group_exp",
    "group_log",
    "hop",
    "langevin_step",
    "log_acceptance",
    "logm",
    "loop_action",
    "loop_force",
    "matmul",
    "plaquettes",
    "project",
    "solve",
    "staples",
    "stout",
    "stout_layer",
    "topological_charge",
    "trace",
    "transport",
    "transport_columns",
    "unsmear",
    "weighted_lines",
    "wilson_action",
    "wilson_dirac",
    "wilson_force",
    "wilson_line",
]
