"""The score network: two bilinear layers, from plaquettes to one algebra element per link."""

from typing import NamedTuple

import numpy as np

from lgkernels.backends.cpu.bilinear import output_channel
from lgkernels.backends.cpu.jit import inline, routine
from lgkernels.backends.cpu.packed.fields import (
    Field,
    ahead,
    behind,
    load_link,
    load_matrix,
    neighbour_link,
    neighbour_matrix,
    store_algebra,
    store_matrix,
)
from lgkernels.backends.cpu.packed.layout import Layout
from lgkernels.backends.cpu.pauli import conjugate, rotate, rotation
from lgkernels.backends.cpu.threads import Team, barrier, share


class Layers(NamedTuple):
    """Folded weights."""

    first: np.ndarray
    second: np.ndarray


@inline
def _collect(layout: Layout, links: Field, field: Field, site: int, near: Field, u1: bool | None) -> None:
    """Fill `near` with the site's own channels and those transported from its neighbours."""
    channels = field.shape[1]
    for channel in range(channels):
        store_matrix(near, 0, channel, load_matrix(field, site, channel, u1))
    for mu in range(links.shape[1]):
        for hop in range(behind(mu), ahead(mu) + 1):
            if hop == behind(mu):
                turn = rotation(conjugate(neighbour_link(layout, links, site, hop, mu, u1)[0]))
            else:
                turn = rotation(load_link(links, site, mu, u1)[0])
            for channel in range(channels):
                a, b = neighbour_matrix(layout, field, site, hop, channel, u1)
                # The vector part of `a` vanishes for SU(2), and so does its rotation.
                store_matrix(near, 0, (hop + 1) * channels + channel, (rotate(turn, a), rotate(turn, b)))


@routine
def compute_score(
    team: Team,
    layout: Layout,
    links: Field,
    plaquettes: Field,
    layers: Layers,
    hidden: Field,
    near: Field,
    out: Field,
    u1: bool | None,
) -> None:
    """Fill `out` with the Pauli components of (W - W†)/2i, where W is the second layer's output."""
    for site in share(team, len(links)):
        _collect(layout, links, plaquettes, site, near, u1)
        for channel in range(len(layers.first)):
            store_matrix(hidden, site, channel, output_channel(layers.first[channel], near, u1))
    barrier(team)
    for site in share(team, len(links)):
        _collect(layout, links, hidden, site, near, u1)
        for mu in range(len(layers.second)):
            store_algebra(out, site, mu, output_channel(layers.second[mu], near, u1)[1])
    barrier(team)
