"""Wilson fermions. A fermion field is `[*batch, *lattice, spin, N]`, with 2 spins below four dimensions and 4 there."""

import math
from collections.abc import Iterable, Sequence, Sized
from numbers import Complex
from typing import Any

import torch
from torch import Tensor

from lgkernels.backends.constant_links import declare_constant
from lgkernels.backends.phases import antiperiodic
from lgkernels.geometry.paths import Path, hops_of
from lgkernels.ops import checks
from lgkernels.ops.binding import bind
from lgkernels.ops.couplings import finite_copy
from lgkernels.ops.operators import is_plain
from lgkernels.ops.solve import solve, wilson_dirac
from lgkernels.spin import GAMMAS, spins_in

_DEFAULT_TOLERANCE = {torch.complex64: 1e-5, torch.complex128: 1e-12}
# Rounding the solution alone leaves a residual of a few units.
_LOWEST_TOLERANCE = {torch.complex64: 5e-7, torch.complex128: 1e-15}
_FINITE = {name: finite_copy(name, may_vanish=name != "kappa") for name in ("kappa", "mass", "csw")}


def _empty_hop(links: Tensor, psi: Tensor, gamma: Tensor, *_: Any) -> Tensor:
    sites = torch.broadcast_shapes(links.shape[:-3], psi.shape[:-3])
    return psi.new_empty((*sites, gamma.shape[0], *psi.shape[-2:]))


_hop = bind(
    "hop",
    "Tensor links, Tensor psi, Tensor gamma, int[][] hops, float[] phases",
    _empty_hop,
    has_weight=True,
    is_selective=True,
)


def gamma_matrices(
    dims: int, dtype: torch.dtype = torch.complex128, device: torch.device | str | None = None
) -> Tensor:
    """The Euclidean γ_μ, `[D, spin, spin]`: Pauli's matrices below four dimensions, and in four DeGrand and Rossi's.

    That is the basis of MILC, QUDA and Chroma: γ_μ = [[0, c], [c†, 0]], with c = iσ₁, -iσ₂, iσ₃ and 1.
    """
    if checks.count("dims", dims) not in GAMMAS:
        raise ValueError(f"dims is {dims}, but fermions need 2, 3 or 4")
    if dtype not in checks.REAL:
        raise TypeError(f"dtype is {dtype}, but must be torch.complex64 or torch.complex128")
    return torch.tensor(GAMMAS[dims], dtype=dtype, device=device)


class WilsonDirac:
    """The Wilson-Dirac operator with the clover term, on fields `[*batch, *lattice, spin, N]`::

        Dψ(x) = ψ(x)/2κ - ½ Σ [(1 - γ_μ) U_μ(x) ψ(x+μ) + (1 + γ_μ) U_μ(x-μ)† ψ(x-μ)]
                - (c_sw/2) Σ_(μ<ν) γ_μ γ_ν F_μν(x) ψ(x)

    F is the `field_strength` with its trace. The operator keeps a copy of its tensors, and packs them once. Gradients
    reach the tensors that it was given, but after those have changed it must be built anew.

    Args:
        links: `[*batch, *lattice, D, N, N]`, in two to four dimensions. Their batch axes broadcast with a field's.
        kappa, mass: give one of them: 1/2κ = mass + D.
        csw: like those two, a number, or a real tensor that broadcasts to the batch.
        phases: a complex number for each direction. A hop forwards across the boundary takes it, and one backwards
            its conjugate. The default is (1, …, 1, -1), which is antiperiodic in time.
    """

    def __init__(
        self,
        links: Tensor,
        kappa: float | Tensor | None = None,
        csw: float | Tensor = 0.0,
        phases: Sequence[complex] | None = None,
        *,
        mass: float | Tensor | None = None,
    ) -> None:
        self._dims = _fermion_dims(links)
        if (kappa is None) == (mass is None):
            raise ValueError("give either kappa or mass, and not both: 1/2κ = mass + D")
        if kappa is not None and not isinstance(kappa, Tensor) and checks.number("kappa", kappa) == 0:
            raise ValueError("kappa is 0, but the operator has 1/2κ on its diagonal")
        self._phases = _checked_phases(phases, self._dims)
        self._has_clover = isinstance(csw, Tensor) or checks.number("csw", csw) != 0
        self._by_kappa = mass is None
        self._coupling = _copy_of("kappa", kappa, links) if mass is None else _copy_of("mass", mass, links)
        self._csw = _copy_of("csw", csw, links)
        self._batch = _broadcast(
            {"links": links.shape[: -3 - self._dims], "kappa or mass": self._coupling.shape, "csw": self._csw.shape}
        )
        self._links = links.clone(memory_format=torch.contiguous_format)
        if is_plain((self._links, self._coupling, self._csw)):
            declare_constant(self._links)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        declare_constant(self._links)

    def __call__(self, psi: Tensor) -> Tensor:
        """Apply the operator: Dψ."""
        return wilson_dirac(*self._arguments("psi", psi), False)

    def adjoint(self, psi: Tensor) -> Tensor:
        """Apply the adjoint operator: D†ψ."""
        return wilson_dirac(*self._arguments("psi", psi), True)

    def solve(self, source: Tensor, tolerance: float | None = None) -> Tensor:
        """The ψ for which Dψ is the source. Each system of a batch converges by itself. The gradient is a second solve.

        Args:
            tolerance: the bound on each system's true residual ‖source - Dψ‖/‖source‖. The default is 1e-5 in
                single precision, and 1e-12 in double.

        Raises:
            FloatingPointError: if a system stalls or meets NaN. It names the system, and the residual that it reached.
        """
        arguments, dtype = self._arguments("source", source), self._links.dtype
        tolerance = _DEFAULT_TOLERANCE[dtype] if tolerance is None else checks.number("tolerance", tolerance)
        if not _LOWEST_TOLERANCE[dtype] <= tolerance < 1:
            raise ValueError(
                f"tolerance is {tolerance:g}, but must be below 1, and {dtype} allows none below "
                f"{_LOWEST_TOLERANCE[dtype]:g}"
            )
        return solve(*arguments, False, tolerance)

    def _arguments(self, name: str, psi: Tensor) -> tuple[Any, ...]:
        of_field = _field_batch(name, psi, self._links, has_channels=False)
        axes = len(_broadcast({"the operator": self._batch, name: of_field}))
        # A graph from the constructor that saved tensors could serve only one backward pass.
        diagonal = 0.5 / self._coupling if self._by_kappa else self._coupling + self._dims
        links, psi = _with_axes(self._links, axes + self._dims + 3), _with_axes(psi, axes + self._dims + 2)
        return links, _with_axes(diagonal, axes), _with_axes(self._csw, axes), psi, self._phases, self._has_clover


def hop(
    links: Tensor, psi: Tensor, paths: Iterable[Path], gamma: Tensor, phases: Sequence[complex] | None = None
) -> Tensor:
    """The stencil Σ_ip Γ_oip · line_p(x) · ψ_i(the end of p), `[*batch, *lattice, out, spin, N]`.

    Args:
        links: `[*batch, *lattice, D, N, N]`.
        psi: `[*batch, *lattice, in, spin, N]`. Its batch axes broadcast with those of `links`.
        paths: as for `wilson_line`, with any ends. An empty path stays on the site.
        gamma: `[out, in, paths, spin, spin]`, real or complex, in any precision.
        phases: as for `WilsonDirac`, and with the same default.
    """
    dims = _fermion_dims(links)
    batches = {"links": links.shape[: -3 - dims], "psi": _field_batch("psi", psi, links, has_channels=True)}
    axes = len(_broadcast(batches)) + dims + 3
    hops = [hops_of(path) for path in checks.paths(paths, dims)]
    checks.any_weights("gamma", gamma, links)
    if gamma.shape[1:] != (needed := (psi.shape[-3], len(hops), psi.shape[-2], psi.shape[-2])):
        raise ValueError(
            f"gamma has shape {tuple(gamma.shape)}, but needs [out, in, paths, spin, spin], which is "
            f"[out, {', '.join(map(str, needed))}]"
        )
    tensors = _with_axes(links, axes), _with_axes(psi, axes), gamma.to(links.dtype)
    return _hop(*tensors, hops, _checked_phases(phases, dims))


def _fermion_dims(links: Tensor) -> int:
    if (dims := checks.links(links)) not in (2, 3, 4):
        raise ValueError(f"links has shape {tuple(links.shape)}, with {dims} directions, but fermions need 2, 3 or 4")
    return int(dims)


def _field_batch(name: str, psi: Tensor, links: Tensor, has_channels: bool) -> Sequence[int]:
    """Check a fermion field on these links, and return its batch shape."""
    checks.tensor(name, psi, (links.dtype,), links)
    dims, inner = int(links.shape[-3]), 3 if has_channels else 2
    lattice, item = tuple(links.shape[-3 - dims : -3]), (spins_in(dims), links.shape[-1])
    if psi.shape[-inner - dims : -inner] != lattice or psi.shape[-2:] != item:
        axes = "channels, " if has_channels else ""
        raise ValueError(
            f"{name} has shape {tuple(psi.shape)}, but needs [*batch, *lattice, {axes}spin, colour], with the lattice "
            f"{lattice}, {item[0]} spins and {item[1]} colours"
        )
    return psi.shape[: -inner - dims]


def _broadcast(batches: dict[str, Sequence[int]]) -> list[int]:
    result = [1] * max([len(batch) for batch in batches.values()])
    for batch in batches.values():
        for axis in range(-len(batch), 0):
            result[axis] = batch[axis] if result[axis] == 1 else result[axis]
        if not checks.broadcasts(batch, result):
            shapes = " and ".join([f"{tuple(each)} of {name}" for name, each in batches.items()])
            raise ValueError(f"the batch axes {shapes} must broadcast")
    return result


def _with_axes(tensor: Tensor, count: int) -> Tensor:
    return tensor if tensor.ndim == count else tensor[(None,) * (count - tensor.ndim)]


def _copy_of(name: str, value: Any, links: Tensor) -> Tensor:
    """A number or a tensor of them, in the links' precision and on their device."""
    real = checks.REAL[links.dtype]
    if not isinstance(value, Tensor):
        return torch.full((), checks.number(name, value), dtype=real, device=links.device)
    if value.is_complex():
        raise TypeError(f"{name} has dtype {value.dtype}, but must be real")
    return _FINITE[name](value.to(real)).to(links.device)


def _checked_phases(phases: Sequence[complex] | None, dims: int) -> list[float]:
    if phases is None:
        return list(antiperiodic(dims))
    if isinstance(phases, Tensor) and not phases.requires_grad:
        phases = phases.tolist()
    if not isinstance(phases, Sized) or not all(isinstance(phase, int | float | complex | Complex) for phase in phases):
        raise TypeError(f"phases is {phases!r}, but must be a list of complex numbers, which get no gradient")
    if len(phases) != dims or not all(abs(phase) < math.inf for phase in phases):
        raise ValueError(f"phases is {phases!r}, but needs a finite number for each of the {dims} directions")
    return [float(part) for phase in phases for part in (phase.real, phase.imag)]
