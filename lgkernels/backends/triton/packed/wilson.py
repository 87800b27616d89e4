"""The Wilson action of β = 1 and its force."""

import triton
import triton.language as tl

from lgkernels.backends.triton.elements import Element, half_trace, invert, multiply
from lgkernels.backends.triton.fours import Four, add_scaled, scalar, scale, store_four, with_scalar
from lgkernels.backends.triton.lattice import Site, row_of, sideways
from lgkernels.backends.triton.launch import items, kernel
from lgkernels.backends.triton.packed.sizes import load_sizes
from lgkernels.backends.triton.packed.state import State, cross, load_link, site_in
from lgkernels.backends.triton.pauli import pauli_of


@triton.jit
def plaquette(state: State, site: Site, mu: tl.tensor, hop: tl.tensor) -> Element:
    """The loop that leaves along μ, and turns towards `hop`."""
    first, corner = cross(state, site, hop)
    second, corner = cross(state, corner, 2 * mu + 1)
    staple = multiply(multiply(first, second), cross(state, corner, hop ^ 1)[0])
    return multiply(load_link(state, row_of(site) * state.lattice.dims + mu), invert(staple))


@triton.jit
def force(state: State, site: Site, mu: tl.tensor) -> Four:
    zero = tl.full(site.place.shape, 0.0, state.quaternions.dtype.element_ty)
    total = scalar(zero)
    for k in range(2 * state.lattice.dims - 2):
        total = add_scaled(total, -0.5, pauli_of(plaquette(state, site, mu, sideways(mu, k))).im)
    return total if state.u1 else with_scalar(zero, total)


@triton.jit
def action_change(state: State, old: Site, new: Site) -> tl.tensor:
    """One site's share. Differences come before any sum, which would round them away."""
    total = tl.full(old.place.shape, 0.0, state.quaternions.dtype.element_ty)
    for nu in range(1, state.lattice.dims):
        for mu in range(nu):
            total += half_trace(plaquette(state, old, mu, 2 * nu + 1)) - half_trace(
                plaquette(state, new, mu, 2 * nu + 1)
            )
    return total


@kernel
def force_drift(count: tl.int64, state: State, numbers: tl.tensor, drifts: tl.tensor) -> None:
    index, live = items(count)
    dims: tl.constexpr = state.lattice.dims
    site, mu = site_in(state, index // dims, 0), index % dims
    store_four(drifts, row_of(site) * dims + mu, scale(load_sizes(numbers).strength, force(state, site, mu)), live)
