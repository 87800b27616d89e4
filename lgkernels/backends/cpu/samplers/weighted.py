"""`Instruction.WEIGHTED_MOVE`, one sublattice after the other."""

from typing import NamedTuple

from lgkernels.backends.cpu.layout import Layout
from lgkernels.backends.cpu.runtime.jit import routine
from lgkernels.backends.cpu.runtime.threads import Team, barrier, share
from lgkernels.backends.cpu.samplers.action import Links
from lgkernels.backends.cpu.samplers.heatbath import Visits, is_on_sublattice, staples_at
from lgkernels.backends.cpu.simd.fields import Field, at, lanes_at, load, store, zeros
from lgkernels.backends.cpu.simd.lanes import Lanes
from lgkernels.backends.cpu.simd.macros import Static
from lgkernels.backends.cpu.simd.translation import formulas
from lgkernels.geometry.paths import Table


class Sublattices(NamedTuple):
    staples: Table
    order: Visits
    group: Static


@routine
def weighted_move(
    team: Team,
    layout: Layout,
    sublattices: Sublattices,
    state: Links,
    noise: Field,
    beta: Lanes,
    step_size: float,
    log_ratios: Field,
) -> None:
    links, (staples, order, group) = state.links, sublattices
    for site in share(team, len(layout.hops)):
        store(log_ratios, site, 0, zeros(log_ratios))
        for mu in range(links.channels):
            around = staples_at(layout, links, None, staples, group, site, mu)
            rest = formulas.less_force(load(state.drift, site, mu), load(links, site, mu), around, beta)
            store(state.drift, site, mu, rest)
    barrier(team)
    for sublattice in range(len(order.starts) - 1):
        first = at(order.starts, sublattice)
        for k in share(team, at(order.starts, sublattice + 1) - first):
            site, mu = divmod(at(order.links, first + k), links.channels)
            around, old = staples_at(layout, links, None, staples, group, site, mu), load(links, site, mu)
            before, rest, kick = load(log_ratios, site, 0), load(state.drift, site, mu), load(noise, site, mu)
            new, after = formulas.weighted_move(before, old, around, rest, kick, step_size, beta)
            is_due = is_on_sublattice(lanes_at(order.sublattices, site * links.channels + mu, links), sublattice)
            store(links, site, mu, formulas.choose(is_due, new, old))
            store(log_ratios, site, 0, formulas.choose(is_due, (after,), before))
        barrier(team)
