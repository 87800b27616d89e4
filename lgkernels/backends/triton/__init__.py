"""Triton kernels, for CUDA and ROCm tensors.

They are written so that they cannot race: no atomics, gathers in place of scatters, and a new launch wherever
one site needs what another wrote. Every offset grows from a 64-bit index.
"""

from lgkernels.backends.triton.action import (
    plaquettes,
    plaquettes_backward,
    topological_charge,
    wilson_action,
    wilson_action_backward,
    wilson_force,
    wilson_force_backward,
)
from lgkernels.backends.triton.chains import TritonChains as Chains
from lgkernels.backends.triton.conv import bilinear_conv, bilinear_conv_backward
from lgkernels.backends.triton.group import (
    group_exp,
    group_exp_backward,
    group_log,
    group_log_backward,
    project,
    project_backward,
)
from lgkernels.backends.triton.matrix import expm, expm_backward, logm, logm_backward, matmul, matmul_backward
from lgkernels.backends.triton.transport import transport, transport_backward, wilson_line, wilson_line_backward
from lgkernels.backends.triton.updates import (
    langevin_step,
    langevin_step_backward,
    log_acceptance,
    log_acceptance_backward,
)

__all__ = [
    "Chains",
    "bilinear_conv",
    "bilinear_conv_backward",
    "expm",
    "expm_backward",
    "group_exp",
    "group_exp_backward",
    "group_log",
    "group_log_backward",
    "langevin_step",
    "langevin_step_backward",
    "log_acceptance",
    "log_acceptance_backward",
    "logm",
    "logm_backward",
    "matmul",
    "matmul_backward",
    "plaquettes",
    "plaquettes_backward",
    "project",
    "project_backward",
    "topological_charge",
    "transport",
    "transport_backward",
    "wilson_action",
    "wilson_action_backward",
    "wilson_force",
    "wilson_force_backward",
    "wilson_line",
    "wilson_line_backward",
]
