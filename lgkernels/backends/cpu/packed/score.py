"""The score network: two bilinear layers, from plaquettes to one algebra element per link."""

from typing import NamedTuple

import numpy as np

from lgkernels.backends.cpu.bilinear import output_channel
from lgkernels.backends.cpu.jit import inline, routine
from lgkernels.backends.cpu.lanes import full
from lgkernels.backends.cpu.packed.fields import (
    Field,
    behind,
    load_algebra,
    load_half,
    load_link,
    load_matrix,
    neighbour_half,
    neighbour_link,
    neighbour_matrix,
    store_algebra,
    store_half,
    store_matrix,
)
from lgkernels.backends.cpu.packed.last_layer import LastLayer, output_half
from lgkernels.backends.cpu.packed.layout import Layout
from lgkernels.backends.cpu.pauli import Rotation, add_scaled, conjugate, rotate, rotation, scale
from lgkernels.backends.cpu.threads import Team, barrier, share


class Layers(NamedTuple):
    """Folded weights."""

    first: np.ndarray
    second: LastLayer


@inline
def _turn(layout: Layout, links: Field, site: int, hop: int, u1: bool | None) -> Rotation:
    """What transport from a neighbour does to the vector parts."""
    mu = hop >> 1
    if hop == behind(mu):
        return rotation(conjugate(neighbour_link(layout, links, site, hop, mu, u1)[0]))
    return rotation(load_link(links, site, mu, u1)[0])


@inline
def _collect(layout: Layout, links: Field, field: Field, site: int, near: Field, u1: bool | None) -> None:
    """Fill `near` with the site's own channels and those transported from its neighbours."""
    channels = field.shape[1]
    for channel in range(channels):
        store_matrix(near, 0, channel, load_matrix(field, site, channel, u1))
    for hop in range(2 * links.shape[1]):
        turn = _turn(layout, links, site, hop, u1)
        for channel in range(channels):
            a, b = neighbour_matrix(layout, field, site, hop, channel, u1)
            # The vector part of `a` vanishes for SU(2), and so does its rotation.
            store_matrix(near, 0, (hop + 1) * channels + channel, (rotate(turn, a), rotate(turn, b)))


@inline
def _collect_half(
    layout: Layout, links: Field, field: Field, site: int, half: int, near: Field, u1: bool | None
) -> None:
    """The same for one half of each matrix."""
    channels = field.shape[1]
    for channel in range(channels):
        store_half(near, 0, channel, 0, load_half(field, site, channel, half))
    for hop in range(2 * links.shape[1]):
        turn = _turn(layout, links, site, hop, u1)
        for channel in range(channels):
            moved = rotate(turn, neighbour_half(layout, field, site, hop, channel, half))
            store_half(near, 0, (hop + 1) * channels + channel, 0, moved)


@inline
def _first_layer(weights: np.ndarray, near: Field, hidden: Field, site: int, u1: bool | None) -> None:
    for channel in range(len(weights)):
        store_matrix(hidden, site, channel, output_channel(weights[channel], near, u1))


@routine
def compute_score(
    team: Team,
    layout: Layout,
    links: Field,
    plaquettes: Field,
    layers: Layers,
    factor: float,
    hidden: Field,
    near: tuple[Field, Field],
    out: Field,
    u1: bool | None,
) -> None:
    """Fill `out` with `factor` · (W - W†)/2i, where W is the second layer's output."""
    for site in share(team, len(links)):
        _collect(layout, links, plaquettes, site, near[0], u1)
        # The same call, but in the branch for two dimensions the compiler knows its short loops and unrolls them.
        if layers.first.shape[1:] == (2, 6, 4):
            _first_layer(layers.first, near[0], hidden, site, u1)
        else:
            _first_layer(layers.first, near[0], hidden, site, u1)
    barrier(team)
    for site in share(team, len(links)):
        for half in range(1 if u1 is None else 2):
            _collect_half(layout, links, hidden, site, half, near[1], u1)
            for mu in range(links.shape[1]):
                part = scale(full(out, factor), output_half(layers.second, mu, half, hidden, site, near[1], u1))
                if half:
                    part = add_scaled(part, full(out, 1), load_algebra(out, site, mu, u1))
                store_algebra(out, site, mu, part)
    barrier(team)
