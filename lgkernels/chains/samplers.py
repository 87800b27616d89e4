"""`Chains`, and the updates that users take."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lgkernels.actions.sampling import linear_loops
from lgkernels.backends.interface import Instruction
from lgkernels.chains.integrators import Integrator
from lgkernels.chains.programs import Drift
from lgkernels.chains.updates import Updates
from lgkernels.ops import checks


class Info(NamedTuple):
    """The outcome of a Metropolis test, for each chain."""

    accepted: Tensor
    log_ratio: Tensor


class Chains(Updates):
    """A batch of Markov chains, whose links stay packed for the kernels between updates.

    In every update, `beta` is a number or a tensor `[n]`. A `drift` is a function from links to algebra that takes the
    place of the action's force. No update records a gradient.

    Args:
        links: the start, `[n, *lattice, D, N, N]`. It is copied, and sets the device and the precision.
        seed: without one, one is drawn.
        action: a `LoopAction`, weighted or not; a function `action(links, beta)`; or a sum, which may hold
            `TwoFlavours`. The default is Wilson's.
        first_chain: the number of the first chain. A chain's noise depends only on the seed, its number and the
            updates so far. So batches with other numbers are independent, and a chain is the same in any batch.
    """

    @torch.no_grad()
    def heatbath(self, beta: float | Tensor, overrelaxations: int = 0, region: Tensor | None = None) -> None:
        """Draw every link anew, and then reflect every link so many times.

        Args:
            region: a mask of booleans that broadcasts to `[n, *lattice]`. Only the links of those sites change.
        """
        beta = self._coupling(beta, lowest=0)
        overrelaxations = checks.count("overrelaxations", overrelaxations, lowest=0)
        loops = linear_loops(self._action, self.batch.lattice)
        self.packed.heatbath(loops, beta, overrelaxations, None if region is None else self._checked_region(region))
        self.step += 1

    def hmc(
        self,
        beta: float | Tensor,
        step_size: float,
        steps: int = 10,
        drift: Drift | None = None,
        *,
        adjust: bool = True,
        integrator: str = "leapfrog",
        substeps: Sequence[int] = (),
        shifts: Sequence[float] = (),
    ) -> Info:
        """One trajectory and its Metropolis test, which is exact with any drift.

        It returns `info`, where `info.accepted` is `[n]` booleans, and `info.log_ratio` is -ΔH.

        Args:
            adjust: False accepts every trajectory. That is not exact, but frees a start that would reject for ever.
            integrator: "leapfrog", or "omelyan", whose step takes two forces and can be up to four times as long.
            substeps: nested time scales for the last forces, in this order: the pseudofermions from the lightest
                factor on, the functions, and the loops. Each entry is a scale's steps for one move of the scale
                before it. So `[2]` gives the loops two steps for each move, and keeps all else on the outer scale.
            shifts: for fermions, Hasenbusch's splitting: rising numbers that are added to the even-odd operator.

        Raises:
            FloatingPointError: if a solve fails. The chains are then as they were before the call.
        """
        stepping = Integrator(integrator, substeps, shifts)
        return self._info(self.trajectory(beta, step_size, checks.count("steps", steps), drift, adjust, stepping))

    def metropolis(self, beta: float | Tensor, step_size: float, drift: Drift | None = None) -> Info:
        """One Langevin step and its Metropolis test, which is exact with any drift. It returns what `hmc` does."""
        return self._info(self.adjusted_steps(beta, step_size, 1, drift))

    def langevin(self, beta: float | Tensor, step_size: float, steps: int = 1, drift: Drift | None = None) -> None:
        """Steps of `langevin_step`, with no test. Their bias is in proportion to `step_size`."""
        if self._fermions and drift is None:
            raise ValueError("with fermions, steps that have no test can meet a zero mode: use hmc, or give a drift")
        step = Instruction.DRIFT, Instruction.MOVE, Instruction.NEXT_STEP
        self._run(step * checks.count("steps", steps), beta, step_size, drift)

    def wind(self, beta: float | Tensor) -> Tensor:
        """Cut a 2D lattice of U(N) into tiles, and offer each a unit of charge. Returns how many each chain accepted.

        The tiles suit the largest β. With fermions there is one tile, which their exact determinant tests.
        """
        beta = self._coupling(beta)
        return self.wind_tiles(beta, beta.max().item() if isinstance(beta, Tensor) else beta).sum(1)

    def _info(self, accepted: Tensor) -> Info:
        return Info(accepted.bool(), self.log_ratio)

    def _checked_region(self, region: Tensor) -> Tensor:
        checks.tensor("region", region, (torch.bool,))
        if not checks.broadcasts(region.shape, sites := self.batch.shape[:-3]):
            raise ValueError(f"region has shape {tuple(region.shape)}, but must broadcast to [n, *lattice], {sites}")
        return region.to(self.batch.device).expand(sites)
