"""The winding move: all n plaquettes of a tile turn by 2π/n about one projector, carried along a snake."""

from lgkernels.formulas.elementary import cos_sin_of_turns
from lgkernels.formulas.quaternions import Quaternion, toward_unit_length
from lgkernels.formulas.reals import Real, sqrt, where
from lgkernels.formulas.records import formula
from lgkernels.formulas.vectors import Vector


def _turn(axis: Vector, turns: Real) -> Quaternion:
    """exp(2πi·turns·Π) for the projector Π = (1 + axis·σ)/2."""
    cos, sin = cos_sin_of_turns(0.5 * turns)
    return Quaternion(cos, *(sin * axis), cos, sin)


@formula
def site_in_plane(x: Real, y: Real, right: Real, up: Real, width: Real, height: Real) -> Real:
    """The number of the site that lies so far from (x, y), less than one period away."""
    x, y = x + right, y + up
    return where(x < width, x, x - width) * height + where(y < height, y, y - height)


@formula
def axis_and_turns(uniforms: Vector, plaquettes: Real) -> tuple[Vector, Real]:
    """A direction on the sphere, and each plaquette's share of one turn either way."""
    pole, azimuth, sense, _ = uniforms
    height = 2 * pole - 1
    around = sqrt(1 - height * height) * Vector(*cos_sin_of_turns(azimuth))
    return Vector(*around, height), where(sense < 0.5, 1, -1) / plaquettes


@formula
def axis_across(link: Quaternion, axis: Vector) -> Vector:
    return link.dagger.rotate(axis)


@formula
def unit_axis(axis: Vector) -> Vector:
    return toward_unit_length(axis)


@formula
def add_winding_drop(total: Real, plaquette: Quaternion, axis: Vector, turns: Real, beta: Real) -> Real:
    """Adds by how much the turn lowers the plaquette's action."""
    return total + beta * ((_turn(axis, turns) @ plaquette).mean_trace - plaquette.mean_trace)


@formula
def wound(link: Quaternion, axis: Vector, turns: Real, plaquettes: Real) -> Quaternion:
    """The link by which the snake leaves so many plaquettes behind."""
    return (_turn(axis, plaquettes * turns) @ link).renormalized
