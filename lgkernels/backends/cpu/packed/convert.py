"""Filling packed links, from a tensor or from the Haar measure, and reading them out."""

import numpy as np

from lgkernels.backends import philox
from lgkernels.backends.cpu.elementary import cos_sin_of_turns, minimum
from lgkernels.backends.cpu.entries import from_link
from lgkernels.backends.cpu.jit import inline, kernel
from lgkernels.backends.cpu.lanes import Lanes, sqrt, where, width
from lgkernels.backends.cpu.memory import load_run
from lgkernels.backends.cpu.packed.fields import load_link, load_quaternion, store_link
from lgkernels.backends.cpu.packed.layout import Layout
from lgkernels.backends.cpu.packed.noise import Stream, draw_normals, link_uniforms, stream_at
from lgkernels.backends.cpu.pauli import dot, scale
from lgkernels.backends.cpu.polar import nearest
from lgkernels.backends.cpu.tensors import read, write
from lgkernels.backends.cpu.threads import Team, share


@inline
def _rows(layout: Layout, block: int, site: int, tensor: np.ndarray) -> Lanes:
    """Each lane's row of the tensor. Spare lanes get the last one."""
    volume, per_block = len(layout.homes), width(tensor) // layout.parts
    chains = load_run(layout.chains, 0, tensor)
    rows = (chains + block * per_block) * volume + load_run(layout.sites, site * width(tensor), tensor)
    return minimum(where(chains < per_block, rows, len(tensor)), len(tensor) - 1)


@kernel
def pack(team: Team, layout: Layout, blocks: np.ndarray, tensor: np.ndarray, u1: bool | None) -> None:
    for block in share(team, len(blocks)):
        for site in range(blocks.shape[1]):
            rows = _rows(layout, block, site, tensor)
            for mu in range(blocks.shape[2]):
                store_link(blocks[block], site, mu, nearest(read(tensor, rows, mu), u1), u1)


@kernel
def unpack(team: Team, layout: Layout, blocks: np.ndarray, tensor: np.ndarray, u1: bool | None) -> None:
    """`tensor` has one row more than the chains fill, for the spare lanes to write to."""
    for block in share(team, len(blocks)):
        for site in range(blocks.shape[1]):
            rows = _rows(layout, block, site, tensor)
            for mu in range(blocks.shape[2]):
                write(tensor, rows, mu, from_link(load_link(blocks[block], site, mu, u1)))


@kernel
def randomize(team: Team, layout: Layout, stream: Stream, blocks: np.ndarray, u1: bool | None) -> None:
    for block in range(len(blocks)):
        links, now = blocks[block], stream_at(stream, layout, block, 0)
        draw_normals(team, layout, now, philox.START, links)
        for site in share(team, len(links)):
            for mu in range(links.shape[1]):
                q = load_quaternion(links, site, mu)
                cos, sin = cos_sin_of_turns(link_uniforms(layout, now, links, site, mu, philox.START_PHASE)[0])
                store_link(links, site, mu, (scale(1 / sqrt(dot(q, q)), q), cos, sin), u1)
