"""Molecular dynamics for a sum of terms: leapfrog, or Omelyan's integrator, on nested time scales."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from lgkernels import philox
from lgkernels.ops import checks
from lgkernels.ops.updates import unchecked_langevin_step

Force = Callable[[Tensor], Tensor]

# The share of a step that its first and its last kick take, which leaves the smallest error of second order.
_OMELYAN = 0.1931833275037836
# The kicks of one step. Equal moves of the links lie between them.
_KICKS = {"leapfrog": (0.5, 0.5), "omelyan": (_OMELYAN, 1 - 2 * _OMELYAN, _OMELYAN)}


@dataclass(frozen=True)
class Integrator:
    """The arguments of `Chains.hmc` that say how a step is taken."""

    name: str = "leapfrog"
    substeps: Sequence[int] = ()
    shifts: Sequence[float] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in _KICKS:
            raise ValueError(f"integrator is {self.name!r}, but must be 'leapfrog' or 'omelyan'")
        substeps = tuple(checks.count("an entry of substeps", x) for x in _listed("substeps", self.substeps))
        shifts = tuple(checks.number("a shift", x) for x in _listed("shifts", self.shifts))
        if any(low >= high for low, high in pairwise((0, *shifts))) or len(shifts) >= philox.MOST_FACTORS:
            raise ValueError(f"shifts is {shifts}, but takes up to {philox.MOST_FACTORS - 1} rising positive numbers")
        object.__setattr__(self, "substeps", substeps)
        object.__setattr__(self, "shifts", shifts)

    @property
    def moves(self) -> int:
        """How often one step moves the links."""
        return len(_KICKS[self.name]) - 1

    @property
    def skew(self) -> float:
        """That of `Sizes`, for leaps that are this integrator's moves."""
        return 1 - 2 * self.moves * _KICKS[self.name][0]

    def check(self, forces: int, has_fermions: bool) -> None:
        """Refuse settings that an action with so many separate forces has no use for."""
        if self.shifts and not has_fermions:
            raise ValueError(f"shifts is {self.shifts}, but there are no pseudofermions to split: leave it out")
        if len(self.substeps) >= forces:
            raise ValueError(
                f"substeps is {self.substeps}, which makes {len(self.substeps) + 1} time scales, but there are only "
                f"{forces} separate forces: shorten it"
            )

    def integrate(
        self, links: Tensor, momentum: Tensor, forces: Sequence[Force], step_size: float, steps: int
    ) -> tuple[Tensor, Tensor]:
        """The links and the momentum after so many steps. The `forces` come in the order of their scales."""
        outermost = len(forces) - len(self.substeps)
        scales = [forces[:outermost], *([force] for force in forces[outermost:])]
        no_noise = torch.zeros_like(momentum)
        for kicks, move in self._leaps(step_size, steps):
            for size, scale in zip(kicks, scales, strict=True):
                for force in scale if size else ():
                    momentum = momentum + size * force(links)
            links = unchecked_langevin_step(links, momentum, no_noise, move) if move else links
        return links, momentum

    def _leaps(self, step_size: float, steps: int) -> Iterator[tuple[list[float], float]]:
        """Each scale's kick, and the move that follows. Kicks with no move between them are joined."""
        kicks = [0.0] * (1 + len(self.substeps))
        for scale, size in self._events(0, step_size, steps):
            if scale < len(kicks):
                kicks[scale] += size
            else:
                yield kicks, size
                kicks = [0.0] * len(kicks)
        yield kicks, 0.0

    def _events(self, scale: int, step_size: float, steps: int) -> Iterator[tuple[int, float]]:
        """The kicks of this scale and the finer ones, with their sizes. The scale after the finest moves the links."""
        first, *others = _KICKS[self.name]
        move = step_size / self.moves
        for _ in range(steps):
            yield scale, first * step_size
            for share in others:
                if scale < len(self.substeps):
                    yield from self._events(scale + 1, move / self.substeps[scale], self.substeps[scale])
                else:
                    yield scale + 1, move
                yield scale, share * step_size


def _listed(name: str, values: object) -> list:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{name} is {values!r}, but must be a list of numbers")
    return list(values)


LEAPFROG = Integrator()
