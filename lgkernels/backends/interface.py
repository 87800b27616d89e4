"""What every back end provides.

Ops: the functions that `reference` exports define them. Every other back end has the same names. For each
differentiable op it also has `<name>_backward(grad, *arguments)`, which returns a gradient for each tensor argument,
and for some `<name>_second`. Arguments arrive checked, and broadcast to one batch shape.

Chains: a subclass of `BackendChains`, exported under that name. `even_odd_dirac` makes an `EvenOddDirac` for them.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from lgkernels import philox
from lgkernels.geometry.paths import LoopSet
from lgkernels.groups import Group

# β: one number, or one for each chain, on the chains' device and in their precision.
Coupling = float | Tensor


@dataclass(frozen=True)
class ActionForce:
    """The force -DS of the chains' action, as a drift."""

    strength: Coupling


@dataclass(frozen=True, eq=False)
class Network:
    """The weights of two `bilinear_conv` layers of kernel size 2: plaquettes → hidden → directions."""

    first: Tensor
    second: Tensor


@dataclass(frozen=True, eq=False)
class Score:
    """The drift `strength` · (W - W†)/2i, where W is the network's output.

    `modulation` has a row (a, b, c) for each hidden channel h, which becomes a·h + b·Tr h / N + c.
    """

    network: Network
    modulation: Tensor
    strength: float


Drift = ActionForce | Score


@dataclass(frozen=True, kw_only=True)
class Batch:
    """Chains `first` to `first + size - 1` of the run with this seed."""

    group: Group
    lattice: tuple[int, ...]
    seed: int
    size: int
    first: int = 0
    dtype: torch.dtype = torch.complex64
    device: torch.device = torch.device("cpu")  # noqa: RUF009 (a device is immutable)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch's links."""
        return self.size, *self.group.links_shape(self.lattice)


class Instruction(IntEnum):
    """One step of a sampler's program. U are a chain's links, V a proposal, K the drift, and η fresh noise."""

    DRIFT = 0  # K(U)
    PROPOSAL_DRIFT = 1  # K(V)
    MOVE = 2  # U ← exp(i(ε K(U) + √(2ε) η)·T) U
    PROPOSE = 3  # the same, into V
    FIRST_LEAP = 4  # p ← η + (1 - s) ε K(U) / 2, and V ← exp(iε p·T) U
    LEAP = 5  # p ← p + (1 ± s) ε K(V), with + and - in turn, and V ← exp(iε p·T) V
    WEIGH_PROPOSAL = 6  # the log ratio is -ΔS + log q(U | V) - log q(V | U)
    WEIGH_TRAJECTORY = 7  # the log ratio is -ΔH, after p ← p + (1 - s) ε K(V) / 2
    DECIDE = 8  # V and K(V) take the place of U and K(U), if the log ratio passes its test
    NEXT_STEP = 9  # the next step draws other noise
    # MOVE, to second order in ε if K resembles the Wilson force F at β. The sublattices move in turn, with
    # the drift K + F(now) - F(before), and noise scaled by exp(ε/2 · the mean of F's slopes along the link's own
    # generators), within e^(±1/4). The log ratio is that of the way back without a drift, over that of the move.
    WEIGHTED_MOVE = 10


Program = tuple[Instruction, ...]


class Sizes(NamedTuple):
    """The numbers that a program runs with."""

    step: float  # ε
    beta: Coupling = 0.0  # of the action in the Metropolis test
    allowance: float = 0.0  # added to the log ratio, so that infinity accepts every proposal
    skew: float = 0.0  # s. With 0 the leaps are leapfrog, and else each two are a step of Omelyan's kind.


def entries_in(snapshot: Tensor, group: Group) -> Tensor | None:
    """The links, if the snapshot holds them entry by entry."""
    shape = group.size, group.size, 2
    return torch.view_as_complex(snapshot.unflatten(-1, shape)) if snapshot.shape[-1] == math.prod(shape) else None


class BackendChains(ABC):
    """A batch of Markov chains in a back end's own form, on which the samplers' programs run.

    All noise is drawn at `step`, so between programs the links and `step` are the whole state.
    """

    log_ratio: Tensor  # [size]: that of the last DECIDE or WEIGHTED_MOVE, until the next program runs

    def __init__(self, batch: Batch, action: LoopSet) -> None:
        """`run` uses the given `action`."""
        self.batch, self.group, self.action, self.step = batch, batch.group, action, 0

    @staticmethod
    @abstractmethod
    def memory(batch: Batch, hidden: int) -> int:
        """Roughly the bytes needed to update `batch` with a network of `hidden` channels."""

    @staticmethod
    def best_size(batch: Batch) -> int:
        """How many chains keep the device busy, whatever the size of `batch`."""
        sites = 2**17 if batch.device.type == "cpu" else 2**21
        return max(1, sites // math.prod(batch.lattice))

    @abstractmethod
    def randomize(self) -> None:
        """Draw every link from the Haar measure."""

    @abstractmethod
    def load(self, links: Tensor) -> None:
        """Continue from `links`, which lie in the group."""

    @abstractmethod
    def links(self) -> Tensor:
        """A copy of the links."""

    def links_at(self, places: Tensor) -> Tensor:
        """A copy of some links of each chain, `[size, k, N, N]`, from their `places` `[size, k]`."""
        return self.links().flatten(1, -3).take_along_dim(places[..., None, None], 1)

    @abstractmethod
    def set_link_weights(self, weights: Tensor | None) -> None:
        """From now on, `run` and `heatbath` multiply each loop by the `weights` `[size, *lattice, D]` of its links."""

    @abstractmethod
    def snapshot(self) -> Tensor:
        """The links bit for bit, `[size, *lattice, D, k]`. Checkpoints store this, so it cannot change.

        With k = 4 a link is the quaternion q₀ + i q·σ, with k = 6 that and the cosine and sine of its phase, and
        with k = 2N² the real and imaginary parts of its entries.
        """

    @abstractmethod
    def restore(self, snapshot: Tensor) -> None:
        """Continue from any back end's snapshot. From its own, a back end continues bit for bit."""

    @abstractmethod
    def noise(self, step: int, purpose: int, places: int, normal: bool = False) -> Tensor:
        """The uniform or normal numbers that a kernel would draw, `[size, places, 4]`."""

    def normals(self, step: int, purpose: int, count: int) -> Tensor:
        """The normal numbers that each link draws, `[size, *lattice, D, count]`."""
        links, draws = self.batch.shape[:-2], range(philox.draws_for(count))
        parts = [self.noise(step, purpose + k * philox.NEXT_DRAW, math.prod(links[1:]), normal=True) for k in draws]
        return (torch.cat(parts, -1) if count > 4 else parts[0])[..., :count].contiguous().view(*links, count)

    @abstractmethod
    def run(self, program: Program, drift: Drift, sizes: Sizes) -> Tensor | None:
        """Run the program from `step`, which it leaves unchanged. With a DECIDE, return each chain's accepted count."""

    @abstractmethod
    def wind(self, beta: float, tile_beta: float) -> Tensor:
        """Offer a unit of charge to each tile that suits `tile_beta`.

        Returns a row for each chain, which adds up to how many it accepted, and holds until the next update.
        """

    @abstractmethod
    def heatbath(self, action: LoopSet, beta: Coupling, overrelaxations: int, region: Tensor | None) -> None:
        """A heatbath sweep and then so many of overrelaxation, each in the order of `geometry.sublattices`.

        Given a `region`, a mask `[size, *lattice]`, only the links of its sites change.
        """


class EvenOddDirac(ABC):
    """The Dirac operator D = A - K of a batch of chains, as pseudofermions need it. Time is antiperiodic.

    M is its Schur complement on the even sites. If an extent is odd, all sites count as even, and M is D. Fields are
    `[size, *lattice, spin, N]` in the batch's precision, and those that M acts on vanish on the odd sites.
    """

    iterations: int = 0  # of all solves so far, summed over the chains

    @abstractmethod
    def load(self, links: Tensor) -> None:
        """Go on with these links, which lie in the group."""

    @abstractmethod
    def times(self, field: Tensor, shift: float) -> Tensor:
        """(M + shift) · field"""

    @abstractmethod
    def solve(self, source: Tensor, shift: float, is_adjoint: bool, tolerance: float, is_verified: bool) -> Tensor:
        """Solve with D or D†, plus `shift` on the even sites. There the result is that of M + shift.

        Unless it `is_verified`, the solver may trust its own recursion for the residual.
        """

    @abstractmethod
    def odd_action(self) -> Tensor:
        """-log |det A|² of the odd sites, up to a constant, `[size]` in float64."""

    @abstractmethod
    def force(self, x: Tensor, y: Tensor, with_odd_action: bool) -> Tensor:
        """The force of the action -2 Re y†Dx at fixed x and y, and of `odd_action` if that is wanted."""
