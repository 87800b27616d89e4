"""The action and its force. Each loop is computed once, at its start, and carried to the links that it contains.

An action's table of loops is `Static` here: the walks are laid out while the kernel compiles, and share what they can.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

from lgkernels.backends.cpu.layout import Layout, Place, after_hop, fetch, look_ahead
from lgkernels.backends.cpu.runtime.jit import routine
from lgkernels.backends.cpu.runtime.threads import Team, barrier, share
from lgkernels.backends.cpu.simd.fields import Field, load, store, zeros
from lgkernels.backends.cpu.simd.lanes import Item, Lanes
from lgkernels.backends.cpu.simd.macros import INT, Static, macro
from lgkernels.backends.cpu.simd.translation import write
from lgkernels.formulas.gauge import bilinear, lines
from lgkernels.geometry.loops import Loops, wilson_loops
from lgkernels.geometry.paths import Hops, Weight, retraced


class Links(NamedTuple):
    """Links, and what has been computed from them."""

    links: Field
    drift: Field
    densities: Field  # each site's action at β = 1


# A number for each link of a block, or None if all are 1. The two compile kernels of their own.
LinkWeights = Field | None


def with_plaquettes_first(loops: Loops) -> Loops:
    """Put the plaquettes first, with weight zero if the action has none, since the score network reads them."""
    weights: dict[Hops, Weight] = {hops: (0.0,) for _, hops in wilson_loops(loops.dims).terms}
    weights |= {hops: weight for weight, hops in loops.terms}
    return Loops(loops.dims, tuple((weight, hops) for hops, weight in weights.items()))


def _shortest(hops: Hops) -> Hops:
    """One of the shortest ways to where these hops lead, and always the same one."""
    return tuple(hop for hop in sorted(set(hops)) for _ in range(hops.count(hop) - hops.count(hop ^ 1)))


class _Walker:
    """Writes the instructions for lines near one site. A place is named by hops that lead there."""

    def __init__(self, builder: Any, layout: Layout, links: Field, site: Any) -> None:
        self._builder, self._layout, self._links, self._site = builder, layout, links, site
        self._lines: dict[tuple[Hops, Hops], Item] = {}

    def item(self, field: Field, where: Hops, channel: int) -> Item:
        if not _shortest(where):
            look_ahead.function(self._builder, self._layout, field, self._site, INT(channel))
            return load.function(self._builder, field, self._site, INT(channel))
        place: Place = self._site, INT(0)
        for hop in _shortest(where):
            place = after_hop.function(self._builder, self._layout, place, INT(hop))
        return fetch.function(self._builder, self._layout, field, place, INT(channel))

    def line(self, hops: Hops, start: Hops = ()) -> Item:
        if (key := (hops, _shortest(start))) not in self._lines:
            self._lines[key] = self._new_line(hops, start)
        return self._lines[key]

    def product_of(self, weights: Field, hops: Hops) -> Item:
        """The product of the weights of a path's links."""
        # A link belongs to the site before a hop forwards, and after one backwards.
        factors = [self.item(weights, hops[: k if hop & 1 else k + 1], hop >> 1) for k, hop in enumerate(hops)]
        return reduce(partial(write, self._builder, lines.scaled), factors)

    def _new_line(self, hops: Hops, start: Hops) -> Item:
        if early := hops[: len(hops) // 2]:
            return write(
                self._builder, lines.matmul, self.line(early, start), self.line(hops[len(early) :], start + early)
            )
        if hops[0] & 1:
            return self.item(self._links, start, hops[0] >> 1)
        return write(self._builder, lines.dagger, self.item(self._links, start + hops, hops[0] >> 1))


def _store_loops(
    builder: Any, action: Loops, layout: Layout, state: Links, weights: LinkWeights, site: Any, out: Field, form: Any
) -> None:
    """Store the `form` of each loop and the slope of its term, and the site's action at β = 1."""
    density = zeros.function(builder, state.densities)
    for k, (weight, hops) in enumerate(action.terms):
        walker = _Walker(builder, layout, state.links, site)
        loop, slope = walker.line(hops), action.slopes[k]
        if weights is not None:
            factor = walker.product_of(weights, hops)
            weight, slope = (write(builder, lines.scaled, factor, each) for each in (weight, slope))
        look_ahead.function(builder, layout, out, site, INT(k))
        store.function(builder, out, site, INT(k), form(loop, slope))
        density = write(builder, lines.add_density, density, weight, loop)
    store.function(builder, state.densities, site, INT(0), density)


@macro
def _parts_at(
    builder: Any, action: Loops, layout: Layout, state: Links, weights: LinkWeights, site: Any, out: Field
) -> None:
    def parts(loop: Item, _: Any) -> Item:
        return write(builder, bilinear.to_parts, loop)

    _store_loops(builder, action, layout, state, weights, site, out, parts)


@macro
def _pulls_at(
    builder: Any, action: Loops, layout: Layout, state: Links, weights: LinkWeights, site: Any, out: Field
) -> None:
    """Store each loop's "pull", which is its force on the link that it begins with."""

    def pull(loop: Item, slope: Any) -> Item:
        return write(builder, lines.loop_force, slope, loop, out.zero)

    _store_loops(builder, action, layout, state, weights, site, out, pull)


@macro
def _force_at(builder: Any, action: Loops, layout: Layout, state: Links, site: Any, pulls: Field, beta: Any) -> None:
    walker = _Walker(builder, layout, state.links, site)
    for mu, crossings in enumerate(action.crossings):
        force = zeros.function(builder, state.drift)
        for crossing in crossings:
            route = min(retraced(crossing.before), crossing.after, key=len)
            pull = walker.item(pulls, route, crossing.loop)
            pull = write(builder, lines.carry_algebra, walker.line(route), pull) if route else pull
            # Retracing a loop negates its anti-Hermitian part.
            force = write(builder, lines.add_scaled, force, builder.fneg(beta) if crossing.is_retraced else beta, pull)
        look_ahead.function(builder, layout, state.drift, site, INT(mu))
        store.function(builder, state.drift, site, INT(mu), force)


@routine
def compute_loops(team: Team, layout: Layout, action: Static, state: Links, weights: LinkWeights, out: Field) -> None:
    """Fill `out` with the loops as `HermitianParts`, and the state's densities."""
    for site in share(team, len(layout.hops)):
        _parts_at(action, layout, state, weights, site, out)
    barrier(team)


@routine
def compute_force(
    team: Team, layout: Layout, action: Static, state: Links, weights: LinkWeights, pulls: Field, beta: Lanes
) -> None:
    """Fill the state's drift and densities."""
    for site in share(team, len(layout.hops)):
        _pulls_at(action, layout, state, weights, site, pulls)
    barrier(team)
    for site in share(team, len(layout.hops)):
        _force_at(action, layout, state, site, pulls, beta)
    barrier(team)
