"""Numba kernels on explicit SIMD lanes, spread over threads. `backends.compiled` makes the ops of these."""

from lgkernels.backends.cpu.fermions.passes import program, site_field
from lgkernels.backends.cpu.fermions.stencil import hop, hop_gamma_gradient, hop_line_gradient
from lgkernels.backends.cpu.ops.conv import bilinear_conv, bilinear_conv_backward
from lgkernels.backends.cpu.ops.elementwise import elementwise, strided_pairs
from lgkernels.backends.cpu.ops.lattices import choose_lattices, lattice_sums
from lgkernels.backends.cpu.ops.packing import empty_as, packed
from lgkernels.backends.cpu.ops.paths import along_paths, paths_backward, weighted_paths_backward
from lgkernels.backends.cpu.ops.transport import transport, transport_backward
from lgkernels.backends.cpu.runtime.launch import empty
from lgkernels.backends.cpu.samplers.chains import CpuChains as BackendChains

__all__ = [
    "BackendChains",
    "along_paths",
    "bilinear_conv",
    "bilinear_conv_backward",
    "choose_lattices",
    "elementwise",
    "empty",
    "empty_as",
    "hop",
    "hop_gamma_gradient",
    "hop_line_gradient",
    "lattice_sums",
    "packed",
    "paths_backward",
    "program",
    "site_field",
    "strided_pairs",
    "transport",
    "transport_backward",
    "weighted_paths_backward",
]
