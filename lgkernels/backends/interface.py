"""What every back end provides.

Ops: the functions that `reference` exports define them. Every other back end exports the same names, and
for each differentiable op a `<name>_backward(grad, *arguments)` that returns a gradient per tensor argument.
Arguments arrive checked, and broadcast to one batch shape.

Chains: a subclass of `Chains`, exported under that name.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class WilsonForce:
    """The drift -DS of the Wilson action."""

    beta: float


@dataclass(frozen=True, eq=False)
class Network:
    """The weights of two `bilinear_conv` layers of kernel size 2: plaquettes → hidden → directions."""

    first: Tensor
    second: Tensor


@dataclass(frozen=True, eq=False)
class Score:
    """The drift `scale` · (W - W†)/2i, where W is the network's output and `shift` · 1 joins its hidden layer."""

    network: Network
    shift: Tensor
    scale: float


Drift = WilsonForce | Score


@dataclass(frozen=True, kw_only=True)
class Batch:
    """Chains `first` to `first + size - 1` of the run with this seed."""

    group: str
    lattice: tuple[int, ...]
    seed: int
    size: int
    first: int = 0
    dtype: torch.dtype = torch.complex64
    device: torch.device = torch.device("cpu")  # noqa: RUF009 (a device is immutable)


def entries_of(snapshot: Tensor) -> Tensor:
    """The links in a snapshot with k = 8."""
    return torch.view_as_complex(snapshot.unflatten(-1, (2, 2, 2)))


class Chains(ABC):
    """A batch of Markov chains, held in the back end's own form.

    Every update draws its noise at `step` and advances it, so the links and `step` are the whole state.
    """

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.step = 0
        self._shape = (batch.size, *batch.lattice, len(batch.lattice), 2, 2)

    @property
    def has_charge(self) -> bool:
        """Whether there is a topological charge for `wind` to change."""
        return self.batch.group == "U2" and len(self.batch.lattice) == 2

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
        """Continue from `links`, `[size, *lattice, D, 2, 2]`, which lie in the group."""

    @abstractmethod
    def links(self) -> Tensor:
        """A copy of the links, `[size, *lattice, D, 2, 2]`."""

    @abstractmethod
    def snapshot(self) -> Tensor:
        """The links bit for bit, on the CPU: `[size, *lattice, D, k]`. Checkpoints store this, so it cannot change.

        With k = 4 a link is the quaternion q₀ + i q·σ, with k = 6 that and the cosine and sine of its phase, and
        with k = 8 the real and imaginary parts of its entries.
        """

    @abstractmethod
    def restore(self, snapshot: Tensor) -> None:
        """Continue from any back end's snapshot. From its own, a back end continues bit for bit."""

    @abstractmethod
    def noise(self, purpose: int, places: int, normal: bool = False) -> Tensor:
        """`[size, places, 4]`: the uniform or normal numbers that an update would draw at this `step`."""

    @abstractmethod
    def langevin(self, drift: Drift, step_size: float, steps: int = 1) -> None:
        """Take unadjusted Langevin steps."""

    @abstractmethod
    def metropolis(self, drift: Drift, beta: float, step_size: float, steps: int = 1) -> Tensor:
        """Take Langevin steps adjusted to the Wilson action. Returns how many each chain accepted."""

    @abstractmethod
    def hmc(self, beta: float, step_size: float, steps: int, adjust: bool = True) -> Tensor:
        """Run one leapfrog trajectory. Returns 1 for each chain that accepted it: all, without `adjust`."""

    @abstractmethod
    def wind(self, beta: float, stiffness: float | None = None) -> Tensor:
        """Offer each tile of a 2D U(2) lattice a unit of charge. Returns how many each chain accepted.

        The tiles have the size that suits the coupling `stiffness`, or else `beta`.
        """

    def _check_shape(self, links: Tensor) -> None:
        if links.shape != self._shape:
            raise ValueError(f"links has shape {tuple(links.shape)}, but these chains need {self._shape}")

    def _check_charge(self) -> None:
        if not self.has_charge:
            raise ValueError("the winding move needs U2 in two dimensions")
