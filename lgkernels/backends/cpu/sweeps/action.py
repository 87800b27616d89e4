"""The action and its force. Each loop is computed once, at its start, and carried to the links that it contains."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lgkernels.backends.cpu.ops.paths import paths_in
from lgkernels.backends.cpu.runtime.jit import routine
from lgkernels.backends.cpu.runtime.threads import Team, barrier, share
from lgkernels.backends.cpu.simd.fields import Field, at, load, store, zeros
from lgkernels.backends.cpu.simd.translation import formulas
from lgkernels.backends.cpu.sweeps.layout import Layout, fetch, walk
from lgkernels.geometry.loops import Loops, wilson_loops
from lgkernels.geometry.paths import Table, retraced, table_of


class Action(NamedTuple):
    loops: Table  # the plaquettes come first, since the score network reads them
    routes: Table  # for each direction, the shorter way round each loop through a link, to the loop's start
    route_loops: np.ndarray  # which loop that is


@lru_cache(maxsize=8)
def action_tables(loops: Loops) -> Action:
    weights = {hops: 0.0 for _, hops in wilson_loops(loops.dims).terms}
    for weight, hops in loops.terms:
        weights[hops] = weights.get(hops, 0.0) + weight
    loops = Loops(loops.dims, tuple((weight, hops) for hops, weight in weights.items()))
    # Retracing a loop negates its anti-Hermitian part.
    routes = tuple(
        tuple((-c.weight if c.is_retraced else c.weight, min(retraced(c.before), c.after, key=len)) for c in crossings)
        for crossings in loops.crossings
    )
    which = np.array([c.loop for crossings in loops.crossings for c in crossings])
    return Action(table_of((loops.terms,)), table_of(routes), which)


@routine
def compute_loops(team: Team, layout: Layout, table: Table, links: Field, out: Field, densities: Field) -> None:
    """Fill `out` with the loops, and `densities` with each site's action at β = 1."""
    for site in share(team, len(layout.hops)):
        density = zeros(densities)[0]
        for path in range(out.channels):
            loop = walk(layout, links, (site, 0), table, path)[0]
            store(out, site, path, formulas.parts_of_loop(loop))
            density = formulas.add_density(density, at(table.weights, path), loop)
        store(densities, site, 0, density)
    barrier(team)


@routine
def compute_force(
    team: Team, layout: Layout, action: Action, links: Field, loops: Field, beta: float, out: Field
) -> None:
    routes = action.routes
    for site in share(team, len(layout.hops)):
        for mu in range(links.channels):
            force = zeros(out)
            for route in paths_in(routes, mu):
                which = at(action.route_loops, route)
                if at(routes.path_starts, route) == at(routes.path_starts, route + 1):
                    loop = load(loops, site, which)
                else:
                    line, start = walk(layout, links, (site, 0), routes, route)
                    loop = formulas.carry(line, fetch(layout, loops, start, which))
                force = formulas.add_parts_force(force, beta * at(routes.weights, route), loop)
            store(out, site, mu, force)
    barrier(team)
