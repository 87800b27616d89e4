"""Plaquettes, and the Wilson action and force that follow from them."""

from lgkernels.backends.cpu.jit import inline, routine
from lgkernels.backends.cpu.lanes import full
from lgkernels.backends.cpu.memory import store
from lgkernels.backends.cpu.packed.fields import (
    Field,
    ahead,
    behind,
    load_algebra,
    load_link,
    load_matrix,
    neighbour_link,
    neighbour_matrix,
    store_algebra,
    store_matrix,
)
from lgkernels.backends.cpu.packed.layout import Layout
from lgkernels.backends.cpu.pauli import add_scaled, as_matrix, conjugate, dagger, multiply, rotate, rotation, zeros
from lgkernels.backends.cpu.threads import Team, barrier, share


@routine
def compute_plaquettes(team: Team, layout: Layout, links: Field, out: Field, traces: Field, u1: bool | None) -> None:
    """Fill `out` with the plaquettes, and `traces` with each site's sum of their Re Tr / 2."""
    dims = links.shape[1]
    for site in share(team, len(links)):
        plane, trace = 0, full(links, 0)
        for mu in range(dims):
            for nu in range(mu + 1, dims):
                right = multiply(load_link(links, site, mu, u1), neighbour_link(layout, links, site, ahead(mu), nu, u1))
                left = multiply(load_link(links, site, nu, u1), neighbour_link(layout, links, site, ahead(nu), mu, u1))
                plaquette = as_matrix(multiply(right, dagger(left)))
                store_matrix(out, site, plane, plaquette)
                trace += plaquette[0][0]
                plane += 1
        store(traces, (site,), trace)
    barrier(team)


@inline
def _plane(mu: int, nu: int, dims: int) -> int:
    low, high = min(mu, nu), max(mu, nu)
    return (low * (2 * dims - low - 1) >> 1) + high - low - 1


@routine
def compute_force(
    team: Team,
    layout: Layout,
    links: Field,
    plaquettes: Field,
    beta: float,
    onto: Field | None,
    out: Field,
    u1: bool | None,
) -> None:
    """F_μ(x) = -β/2 Σ_ν [Im P_μν(x) - U_ν†(x - ν) Im P_μν(x - ν) U_ν(x - ν)], with Im P = (P - P†)/2i.

    `out` is that force, plus any field `onto`.
    """
    dims = links.shape[1]
    for site in share(team, len(links)):
        for mu in range(dims):
            force = zeros(links)
            for other in range(dims - 1):
                nu = other + (other >= mu)
                plane = _plane(mu, nu, dims)
                # Only μ < ν is stored, and P_νμ = P_μν†.
                factor = full(links, -beta / 2 if mu < nu else beta / 2)
                link = neighbour_link(layout, links, site, behind(nu), nu, u1)
                below = neighbour_matrix(layout, plaquettes, site, behind(nu), plane, u1)[1]
                force = add_scaled(force, factor, load_matrix(plaquettes, site, plane, u1)[1])
                force = add_scaled(force, -factor, rotate(rotation(conjugate(link[0])), below))
            if onto is not None:
                force = add_scaled(load_algebra(onto, site, mu, u1), full(links, 1), force)
            store_algebra(out, site, mu, force)
    barrier(team)
