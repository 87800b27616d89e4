"""The winding move: all n plaquettes of a tile turn by 2π/n about one projector Π, carried along a snake.

For quaternions Π = (1 + axis·σ)/2. For matrices the axis is a complex vector, and Π = axis · axis†.
"""

from lgkernels.formulas.numbers.complexes import Complex
from lgkernels.formulas.numbers.elementary import cos_sin_of_turns
from lgkernels.formulas.numbers.forms import Link
from lgkernels.formulas.numbers.matrices import Entries, Matrix
from lgkernels.formulas.numbers.quaternions import Quaternion
from lgkernels.tracing.reals import Real, sqrt, where
from lgkernels.tracing.records import formula
from lgkernels.tracing.vectors import Vector, toward_unit_length


def _turned(link: Link, axis: Vector, turns: Real) -> Link:
    """exp(2πi·turns·Π) · link"""
    if isinstance(link, Quaternion):
        cos, sin = cos_sin_of_turns(0.5 * turns)
        return Quaternion(cos, *(sin * axis), cos, sin) @ link
    v = Entries(*axis)
    along = link.dagger.applied_to(v).conjugate.times(Complex(*cos_sin_of_turns(turns)) + -1)
    return Matrix.from_rows(*(row.plus_multiple(z, along) for row, z in zip(link.rows, v.entries, strict=True)))


@formula
def site_in_plane(x: Real, y: Real, right: Real, up: Real, width: Real, height: Real) -> Real:
    """The number of the site that lies so far from (x, y), less than one period away."""
    x, y = x + right, y + up
    return where(x < width, x, x - width) * height + where(y < height, y, y - height)


@formula
def axis_and_turns(uniforms: Vector, plaquettes: Real, like: Link) -> tuple[Vector, Real]:
    """An axis within the first two colours, and each plaquette's share of one turn either way."""
    pole, azimuth, sense, _ = uniforms
    around, turns = Vector(*cos_sin_of_turns(azimuth)), where(sense < 0.5, 1, -1) / plaquettes
    if isinstance(like, Quaternion):
        height = 2 * pole - 1
        return Vector(*(sqrt(1 - height * height) * around), height), turns
    return Vector(1, 0) if like.size == 1 else Vector(sqrt(pole), 0, *(sqrt(1 - pole) * around), 0, 0), turns


@formula
def axis_across(link: Link, axis: Vector) -> Vector:
    return link.dagger.rotate(axis) if isinstance(link, Quaternion) else link.dagger.applied_to(Entries(*axis))


@formula
def unit_axis(axis: Vector) -> Vector:
    return toward_unit_length(axis)


@formula
def add_winding_drop(total: Real, plaquette: Link, axis: Vector, turns: Real, beta: Real) -> Real:
    """Adds by how much the turn lowers the plaquette's action."""
    return total + beta * (_turned(plaquette, axis, turns).mean_trace - plaquette.mean_trace)


@formula
def wound(link: Link, axis: Vector, turns: Real, plaquettes: Real) -> Link:
    """Turn the link that the snake crosses after so many plaquettes."""
    return _turned(link, axis, plaquettes * turns).renormalized(is_special=False)
