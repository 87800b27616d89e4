"""The general stencil Σ Γ · line · ψ on ordinary tensors, and its gradients by Γ and by the lines."""

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.compiled.arguments import site_count
from lgkernels.backends.triton.fields import Field, Item, field_of, field_to_gather, index_of, load, store, zeros
from lgkernels.backends.triton.lattice import (
    Lattice,
    Site,
    hop_count,
    lattice_of,
    links_to_walk,
    site_at,
    table_on,
    walk,
)
from lgkernels.backends.triton.launch import BLOCK, items, kernel, launch
from lgkernels.backends.triton.runtime.translation import formulas
from lgkernels.backends.triton.staging import stacked
from lgkernels.geometry.paths import Sums, Table


class Stencil(NamedTuple):
    lattice: Lattice
    links: Field
    table: Table
    psi: Field
    spin_reals: tl.constexpr  # of one Γ


def _stencil(links: Tensor, psi: Tensor, lines: Sums, outputs: int, walks: bool = True) -> tuple:
    """The arguments `job, paths, inputs, outputs, sources` of all three kernels."""
    table, sources = table_on(lines, links.device), len(psi) // len(links)
    fields = (
        links_to_walk(links, walks * hop_count(table) * outputs * sources),
        field_to_gather(psi, psi.shape[-3], len(lines) * outputs),
    )
    job = Stencil(lattice_of(links), fields[0], table, fields[1], tl.constexpr(2 * psi.shape[-2] ** 2))
    return job, len(lines), psi.shape[-3], outputs, sources


@triton.jit
def _gamma(job: Stencil, gamma: tl.tensor, index: tl.tensor) -> Item:
    item: Item = ()
    for k in tl.static_range(job.spin_reals):
        item += (tl.load(gamma + index * job.spin_reals + k),)
    return item


@triton.jit
def _psi_at(job: Stencil, system: tl.tensor, end: Site, channel: tl.tensor, channels: tl.tensor) -> Item:
    return load(job.psi, index_of(job.psi, system * job.lattice.volume + end.place, channel, channels))


@kernel
def _hop(
    count: tl.int64,
    job: Stencil,
    paths: tl.int64,
    inputs: tl.int64,
    outputs: tl.int64,
    sources: tl.int64,
    gamma: tl.tensor,
    out: Field,
) -> None:
    row, live = items(count)
    system = row // job.lattice.volume
    site = Site(system // sources * job.lattice.volume, row - system * job.lattice.volume)
    for o in range(outputs):
        total = zeros(out, row)
        for path in range(paths):
            line, end = walk(job.lattice, job.links, site, job.table, path)
            for i in range(inputs):
                carried = formulas.carried_spinor(line, _psi_at(job, system, end, i, inputs))
                total = formulas.plus_spin_product(total, _gamma(job, gamma, (o * inputs + i) * paths + path), carried)
        store(out, row * outputs + o, total, live)


@kernel
def _gamma_gradient(
    count: tl.int64,
    job: Stencil,
    paths: tl.int64,
    inputs: tl.int64,
    outputs: tl.int64,
    sources: tl.int64,
    grad: Field,
    sums: tl.tensor,
) -> None:
    """Each program stores its own share."""
    row, live = items(count)
    system = row // job.lattice.volume
    site = Site(system // sources * job.lattice.volume, row - system * job.lattice.volume)
    nothing: Item = ()
    for _ in tl.static_range(job.spin_reals):
        nothing += (zeros(grad, row)[0],)
    for o in range(outputs):
        g = formulas.choose(live, load(grad, row * outputs + o), zeros(grad, row))
        for path in range(paths):
            line, end = walk(job.lattice, job.links, site, job.table, path)
            for i in range(inputs):
                carried = formulas.carried_spinor(line, _psi_at(job, system, end, i, inputs))
                terms = stacked(formulas.plus_spin_outer(nothing, g, carried), job.spin_reals)
                index = ((tl.program_id(0) * outputs + o) * inputs + i) * paths + path
                tl.store(sums + index * job.spin_reals + tl.arange(0, job.spin_reals), tl.sum(terms, 1))


@kernel
def _line_gradient(
    count: tl.int64,
    job: Stencil,
    paths: tl.int64,
    inputs: tl.int64,
    outputs: tl.int64,
    sources: tl.int64,
    grad: Field,
    gamma_dagger: tl.tensor,
    out: Field,
) -> None:
    row, live = items(count)
    site = site_at(job.lattice, row)
    for path in range(paths):
        end, total = walk(job.lattice, job.links, site, job.table, path)[1], zeros(out, row)
        for source in range(sources):
            system = row // job.lattice.volume * sources + source
            for i in range(inputs):
                mixed = zeros(grad, row)
                for o in range(outputs):
                    g = load(grad, index_of(grad, system * job.lattice.volume + site.place, o, outputs))
                    mixed = formulas.plus_spin_product(
                        mixed, _gamma(job, gamma_dagger, (i * outputs + o) * paths + path), g
                    )
                total = formulas.plus_colour_outer(total, mixed, _psi_at(job, system, end, i, inputs))
        store(out, row * paths + path, total, live)


def hop(links: Tensor, psi: Tensor, gamma: Tensor, lines: Sums) -> Tensor:
    out = psi.new_empty((*psi.shape[:-3], len(gamma), *psi.shape[-2:]))
    launch(_hop, site_count(psi), *_stencil(links, psi, lines, len(gamma)), torch.view_as_real(gamma), field_of(out))
    return out


def hop_gamma_gradient(grad: Tensor, links: Tensor, psi: Tensor, lines: Sums) -> Tensor:
    outputs, spins = grad.shape[-3:-1]
    sums = psi.new_empty((math.ceil(site_count(psi) / BLOCK.value), outputs, psi.shape[-3], len(lines), spins, spins))
    arguments = *_stencil(links, psi, lines, outputs), field_of(grad), torch.view_as_real(sums)
    launch(_gamma_gradient, site_count(psi), *arguments)
    return sums.sum(0)


def hop_line_gradient(grad: Tensor, links: Tensor, psi: Tensor, gamma_dagger: Tensor, lines: Sums) -> Tensor:
    out, outputs = links.new_empty((*links.shape[:-3], len(lines), *links.shape[-2:])), grad.shape[-3]
    fields = field_to_gather(grad, outputs, len(lines) * psi.shape[-3]), torch.view_as_real(gamma_dagger), field_of(out)
    launch(_line_gradient, site_count(links), *_stencil(links, psi, lines, outputs, walks=False), *fields)
    return out
