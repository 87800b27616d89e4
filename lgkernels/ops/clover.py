"""The clover field strength, and what follows from it. Links are `[*batch, *lattice, D, N, N]`."""

from torch import Tensor

from lgkernels.ops import checks
from lgkernels.ops.binding import bind, empty_per_lattice, empty_per_plane

_strength = bind("field_strength", "Tensor links, str group", empty_per_plane)
_energy = bind("energy_density", "Tensor links, str group", empty_per_lattice)
_charge = bind("clover_charge", "Tensor links, str group", empty_per_lattice)


def field_strength(links: Tensor, group: str) -> Tensor:
    """F: the anti-Hermitian part of the mean of a site's four plaquettes in a plane, without its trace for SU(N).

    It is a field with a channel per plane, in the order of `plaquettes`.
    """
    checks.links(links, fewest_dims=2)
    return _strength(links, checks.group(group, "links", links))


def energy_density(links: Tensor, group: str) -> Tensor:
    """E = -Σ Tr F² over the planes, averaged over the sites, `[*batch]`."""
    checks.links(links, fewest_dims=2)
    return _energy(links, checks.group(group, "links", links))


def clover_charge(links: Tensor, group: str) -> Tensor:
    """Q = -Σ Tr(F₀₁F₂₃ - F₀₂F₁₃ + F₀₃F₁₂) / 4π² in four dimensions, `[*batch]`. It nears an integer under the flow."""
    if (dims := checks.links(links)) != 4:
        hint = ": in two, U(N) has topological_charge" * (dims == 2)
        raise ValueError(f"links has {dims} dimensions, but clover_charge needs 4{hint}")
    return _charge(links, checks.group(group, "links", links))
