"""What a batch of chains is: packed links, an action, and a counter of the noise."""

import math
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from lgkernels import backends, philox
from lgkernels.actions.base import Action, ActionFunction, as_action
from lgkernels.actions.determinant import exact_action
from lgkernels.actions.fermions import gauge_and_fermions
from lgkernels.actions.loops import WILSON
from lgkernels.actions.sampling import fused_loops, precise_value
from lgkernels.backends import requirements
from lgkernels.backends.interface import BackendChains, Batch, Coupling
from lgkernels.backends.solver import SolveFailed
from lgkernels.chains.pseudofermions import Pseudofermions
from lgkernels.geometry.paths import wilson_set
from lgkernels.groups import group_named
from lgkernels.ops import checks
from lgkernels.ops.couplings import check_weights_fit, with_shape_checked
from lgkernels.ops.matrix import project

# Links that lie further from the group than this are a mistake, and no rounding.
_TOLERANCE = 1e-3


class FailedTrajectory(FloatingPointError):
    """A solve for the pseudofermions has failed. The chains are as they were before the update."""


def backend_chains(batch: Batch) -> type[BackendChains]:
    """The class of packed chains in the back end that serves the batch's device, if that can start here."""
    name = backends.select(batch.device)
    packed = backends.load(name).BackendChains
    if (name, batch.device.type) == ("triton", "cuda"):
        requirements.refuse(requirements.gpu_problem(batch.device))
    return packed


class ChainState:
    """The part of `Chains` that takes no step."""

    def __init__(
        self,
        links: Tensor,
        group: str,
        *,
        seed: int | None = None,
        action: ActionFunction | None = None,
        first_chain: int = 0,
    ) -> None:
        dims = checks.links(links, fewest_dims=2)
        if links.ndim != dims + 4 or not len(links):
            raise ValueError(f"links has shape {tuple(links.shape)}, but needs [n, *lattice, D, N, N] with n ≥ 1")
        batch = Batch(
            group=group_named(checks.group(group, "links", links)),
            lattice=tuple(links.shape[1:-3]),
            seed=secrets.randbits(63) if seed is None else checks.choice("seed", seed, 2**64),
            size=len(links),
            first=checks.choice("first_chain", first_chain, philox.WORD + 2 - len(links)),
            dtype=links.dtype,
            device=links.device,
        )
        self._set_up(batch, WILSON if action is None else as_action(action))
        self.links = links

    @classmethod
    def blank(cls, batch: Batch, action: ActionFunction = WILSON) -> Self:
        """Chains without links yet: `randomize`, `load` or `restore` must come first."""
        chains = cls.__new__(cls)
        chains._set_up(batch, as_action(action))
        return chains

    def _set_up(self, batch: Batch, action: Action) -> None:
        dims = len(batch.lattice)
        self.batch = batch
        # Updates outside inference mode could not write into tensors that were made within it.
        with torch.inference_mode(False):
            loops = fused_loops(gauge_and_fermions(action, dims)[0], dims)
            self.packed = backend_chains(batch)(batch, loops or wilson_set(dims))
        self._backend = backends.select(batch.device)
        self._fermions: list[Pseudofermions] = []
        # The action of the links as they were at this step and β.
        self._values: dict[tuple[int, float], Tensor] = {}
        self.action = action

    @property
    def links(self) -> Tensor:
        """A copy of the links. Assign others to go on from those: the noise goes on too, and never repeats."""
        return self.packed.links()

    @links.setter
    def links(self, links: Tensor) -> None:
        checks.tensor("links", links, (torch.complex64, torch.complex128))
        self._check_shape(links)
        links, group = links.detach(), self.batch.group
        lowest, highest = torch.view_as_real(project(links, group.name).sub_(links)).aminmax()
        if not (distance := highest.maximum(-lowest).item()) < _TOLERANCE:
            raise ValueError(f"links has entries {distance:.2g} away from {group}: use lgkernels.project on them")
        self.load(links)

    @property
    def action(self) -> Action:
        """The action that the updates sample. Assign another at any time."""
        return self._action

    @action.setter
    def action(self, action: ActionFunction) -> None:
        action = as_action(action)
        gauge, quarks = gauge_and_fermions(action, len(self.batch.lattice))
        loops, weights = fused_loops(gauge, len(self.batch.lattice)), gauge._link_weights
        for term in action._summands:
            if term._link_weights is not None:
                check_weights_fit(term._link_weights, self.batch.shape)
        if loops and loops != self.packed.action:
            self._repack(self.batch, loops)
        if quarks != tuple(each.quarks for each in self._fermions):
            with torch.inference_mode(False):
                backend = backends.load(self._backend)
                self._fermions = [Pseudofermions(each, self.batch, backend, k) for k, each in enumerate(quarks)]
        self._action, self._gauge, self._is_fused = action, gauge, loops is not None
        self._weigh_links(weights)
        self._values.clear()

    @torch.no_grad()
    def value(self, beta: float | Tensor) -> Tensor:
        """The action of each chain, `[n]` in double precision.

        Fermions count with the pseudofermions of the last trajectory, or before the first with fresh ones.
        """
        value = self._gauge_value(links := self.links, self._coupling(beta))
        for each in self._fermions:
            with self._solving():
                value = value + (each.value(links) if each.is_drawn else each.refresh(links, self.packed, ()))
        return value

    def state_dict(self) -> dict[str, Any]:
        """The links bit for bit, and the state of the noise. The action is no part of it."""
        return self._identity() | {"seed": self.batch.seed, "step": self.step, "links": self.snapshot()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict`, with its seed. On the back end that wrote it, the chains go on bit for bit."""
        if not isinstance(state, Mapping) or not state.keys() >= {*self._identity(), "seed", "step", "links"}:
            raise ValueError("the state is not one that Chains.state_dict has given")
        other = [f"{name} {state[name]}, not {own}" for name, own in self._identity().items() if state[name] != own]
        if other:
            raise ValueError(f"the state is that of other chains, with {'; '.join(other)}")
        self.restore(state["links"])
        if state["seed"] != self.batch.seed:
            self._repack(replace(self.batch, seed=state["seed"]), self.packed.action)
            self._weigh_links(self._gauge._link_weights)
        self.step = state["step"]

    def __getstate__(self) -> tuple[Batch, Action, dict[str, Any]]:
        """Packed chains hold bare addresses, which a copy must not share."""
        return self.batch, self._action, self.state_dict()

    def __setstate__(self, state: tuple[Batch, Action, dict[str, Any]]) -> None:
        self._set_up(*state[:2])
        self.load_state_dict(state[2])

    def __repr__(self) -> str:
        facts = self._identity() | {"seed": self.batch.seed}
        return f"Chains({', '.join(f'{name} {value}' for name, value in facts.items())})"

    # For lgmodel

    @property
    def step(self) -> int:
        """The counter of the noise. Every update draws at this, and advances it."""
        return self.packed.step

    @step.setter
    def step(self, step: int) -> None:
        if step > philox.WORD:
            raise OverflowError(
                "these chains have used up their 2³² steps of noise: go on with new ones and another seed"
            )
        self.packed.step = step

    @property
    def log_ratio(self) -> Tensor:
        """A copy of that of the last trajectory, adjusted step or weighted step."""
        return self.packed.log_ratio.to(torch.float64, copy=True)

    @property
    def solver_iterations(self) -> int:
        """Those of all solves so far, summed over the chains."""
        return sum(each.iterations for each in self._fermions)

    def randomize(self) -> None:
        """Draw every link from the Haar measure."""
        self.packed.randomize()
        self._values.clear()

    def load(self, links: Tensor) -> None:
        """Go on from links that are known to lie in the group. Checking that would wait for a GPU."""
        self._check_shape(links)
        self.packed.load(links.detach().to(self.batch.device, self.batch.dtype))
        self._values.clear()

    def links_at(self, places: Tensor) -> Tensor:
        """A few links of each chain, `[n, k, N, N]`. `places` is `[n, k]`, and counts site · D + direction."""
        return self.packed.links_at(places)

    def uniforms(self, count: int) -> Tensor:
        """Fresh numbers in (0, 1] from each chain's noise, `[n, count]`."""
        numbers = self.packed.noise(self.step, philox.CALLER, philox.draws_for(count)).flatten(1)[:, :count]
        self.step += 1
        return numbers

    def snapshot(self) -> Tensor:
        """The links bit for bit. With `step` that is the whole state, which any back end can `restore`."""
        return self.packed.snapshot().cpu()

    def restore(self, snapshot: Tensor) -> None:
        if snapshot.shape[:-1] != self.batch.shape[:-2]:
            raise ValueError(f"a snapshot of shape {tuple(snapshot.shape)} does not fit links of {self.batch.shape}")
        self.packed.restore(snapshot)
        self._values.clear()

    def _identity(self) -> dict[str, Any]:
        """What a state must share with these chains."""
        batch = self.batch
        shape = {"n": batch.size, "lattice": list(batch.lattice), "dtype": str(batch.dtype).removeprefix("torch.")}
        return {"group": batch.group.name, **shape, "first_chain": batch.first}

    def _check_shape(self, links: Tensor) -> None:
        if links.shape != self.batch.shape:
            raise ValueError(f"links has shape {tuple(links.shape)}, but these chains need {self.batch.shape}")

    def _repack(self, batch: Batch, loops: Any) -> None:
        """Move the links into new packed chains, whose kernels are made for one seed and one table of loops."""
        with torch.inference_mode(False):
            packed = type(self.packed)(batch, loops)
        packed.restore(self.packed.snapshot())
        packed.step = self.step
        self.batch, self.packed = batch, packed

    def _weigh_links(self, weights: Tensor | None) -> None:
        if weights is not None:
            weights = weights.detach().to(self.batch.device, self.batch.dtype.to_real()).expand(self.batch.shape[:-2])
        self.packed.set_link_weights(weights)

    def _coupling(self, beta: float | Tensor, lowest: float = -math.inf) -> Coupling:
        """Check β, and return a number or a tensor `[n]`."""
        if not isinstance(beta, Tensor):
            return checks.number("beta", beta, lowest)
        batch = self.batch
        # A step can be as short as a few calls of torch, so these are skipped where they would change nothing.
        if (beta.shape, beta.dtype, beta.requires_grad) != ((batch.size,), checks.REAL[batch.dtype], False):
            beta = with_shape_checked(beta.detach(), (batch.size,)).to(checks.REAL[batch.dtype]).expand(batch.size)
        if checks.may_look_at(beta):
            values = beta.numpy(force=True)
            for extreme in values.min(), values.max():
                checks.number("beta", float(extreme), lowest)
        return beta.to(batch.device)

    @contextmanager
    def _solving(self) -> Iterator[None]:
        """The solvers keep their fields, so those must be ordinary tensors. A failure names its chain."""
        try:
            with torch.inference_mode(False), torch.no_grad():
                yield
        except SolveFailed as error:
            raise FailedTrajectory(f"in chain {self._chain_of(error.system[0])}, a solve {error.cause}") from None

    def _chain_of(self, row: int) -> int:
        return self.batch.first + row

    def _value_of(self, links: Tensor, beta: Coupling) -> Tensor:
        """The action with the quarks' exact determinant, for proposals that do not follow the pseudofermions' force."""
        return sum((exact_action(each.quarks, links) for each in self._fermions), self._gauge_value(links, beta))

    def _gauge_value(self, links: Tensor, beta: Coupling) -> Tensor:
        value = precise_value(self._gauge, links, beta)
        if not isinstance(value, Tensor) or value.shape != (len(links),) or not value.is_floating_point():
            got = f"{value.dtype} of shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"the action returns {got}, but must return a real number for each of {len(links)} chains")
        return value.to(torch.float64, copy=True)
