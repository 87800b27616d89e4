"""One Langevin step and its Metropolis test, with the caller's own drift and random numbers."""

from typing import Any

import torch
from torch import Tensor

from lgkernels.backends import reference
from lgkernels.groups import group_of_algebra
from lgkernels.ops import checks
from lgkernels.ops.action import wilson_action
from lgkernels.ops.binding import bind, empty_like_first, empty_per_lattice
from lgkernels.ops.couplings import checked_beta
from lgkernels.ops.matrix import group_exp, matmul


def _by_group_exp(links: Tensor, drift: Tensor, noise: Tensor, step_size: float) -> Tensor:
    return matmul(group_exp(step_size * drift + (2 * step_size) ** 0.5 * noise), links)


unchecked_langevin_step = bind(
    "langevin_step",
    "Tensor links, Tensor drift, Tensor noise, float step_size",
    empty_like_first,
    of_other_ops=_by_group_exp,
)


def _by_actions(links: Tensor, proposal: Tensor, *rest: Any) -> Tensor:
    drift, proposal_drift, noise, step_size, beta = rest
    log_ratio = reference.log_acceptance(links, proposal, drift, proposal_drift, noise, step_size, 0.0)
    return log_ratio + wilson_action(links, beta) - wilson_action(proposal, beta) if beta else log_ratio


unchecked_log_acceptance = bind(
    "log_acceptance",
    "Tensor links, Tensor proposal, Tensor drift, Tensor proposal_drift, Tensor noise, float step_size, float beta",
    empty_per_lattice,
    of_other_ops=_by_actions,
)
_choose = bind("choose_lattices", "Tensor flags, Tensor new, Tensor old", lambda _, new, __: new.new_empty(new.shape))


def langevin_step(links: Tensor, *, drift: Tensor, noise: Tensor, step_size: float | Tensor) -> Tensor:
    """exp(i(ε·drift + √(2ε)·noise)·T) · links.

    Args:
        links: `[*batch, *lattice, D, N, N]`.
        drift, noise: algebra, `[*batch, *lattice, D, generators]`.
        step_size: ε.
    """
    checks.links(links)
    _check_algebra(links, drift, noise=noise)
    step_size = checks.scalar("step_size", step_size, links, lowest=0)
    if isinstance(step_size, Tensor):
        return unchecked_langevin_step(links, step_size * drift, step_size.sqrt() * noise, 1.0)
    return unchecked_langevin_step(links, drift, noise, step_size)


def metropolis_step(
    links: Tensor,
    proposal: Tensor,
    *,
    drift: Tensor,
    proposal_drift: Tensor,
    noise: Tensor,
    uniform: Tensor,
    step_size: float | Tensor,
    beta: float | Tensor | None = None,
    action_change: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Accept or reject `proposal = langevin_step(links, drift=drift, noise=noise, step_size=step_size)`.

    Args:
        proposal_drift: the drift at `proposal`.
        uniform: `[*batch]`, from [0, 1). A lattice accepts if its number is below exp(log_ratio).
        beta: the coupling of the Wilson action, a number or `[*batch]`. Give either this or `action_change`.
        action_change: S(proposal) - S(links) for any other action, `[*batch]`.

    Returns:
        The new links, which lattices accepted, and the logarithm of the Metropolis ratio. NaN rejects.
    """
    dims = checks.links(links, fewest_dims=2)
    batch = tuple(links.shape[: -3 - dims])
    checks.matrices("proposal", proposal, like=links)
    if proposal.shape != links.shape:
        raise ValueError(f"proposal has shape {tuple(proposal.shape)}, but needs that of links, {tuple(links.shape)}")
    _check_algebra(links, drift, proposal_drift=proposal_drift, noise=noise)
    _check_per_lattice("uniform", uniform, links, batch)
    if (beta is None) == (action_change is None):
        raise ValueError("give either beta, for the Wilson action, or action_change, but not both")
    if action_change is not None:
        _check_per_lattice("action_change", action_change, links, batch)
    beta = 0.0 if beta is None else checked_beta(beta, batch, checks.REAL[links.dtype], links.device)
    step_size = checks.scalar("step_size", step_size, links, lowest=0)

    # The kernels take plain numbers. A tensor, which may want a gradient, multiplies their input or output.
    if isinstance(step_size, Tensor):
        drift, proposal_drift, step_size = step_size.sqrt() * drift, step_size.sqrt() * proposal_drift, 1.0
    if isinstance(beta, Tensor):
        action_change, beta = (
            -beta * unchecked_log_acceptance(links, proposal, drift, proposal_drift, noise, 0.0, 1.0),
            0.0,
        )

    log_ratio = unchecked_log_acceptance(links, proposal, drift, proposal_drift, noise, step_size, beta)
    if action_change is not None:
        log_ratio = (log_ratio - action_change).to(log_ratio.dtype)
    accepted = uniform.log() < log_ratio
    return _choose(accepted.to(log_ratio.dtype), proposal, links), accepted, log_ratio


def _check_algebra(links: Tensor, drift: Tensor, **others: Tensor) -> None:
    checks.algebra("drift", drift)
    if (group := group_of_algebra(drift.shape[-1])).size != links.shape[-1]:
        raise ValueError(f"drift has shape {tuple(drift.shape)}, as for {group.name}, but links {tuple(links.shape)}")
    for name, value in {"drift": drift, **others}.items():
        checks.reals(name, value, links, (*links.shape[:-2], drift.shape[-1]))


def _check_per_lattice(name: str, value: Tensor, links: Tensor, batch: tuple[int, ...]) -> None:
    # Either precision will do: an action is best summed in float64.
    checks.tensor(name, value, (torch.float32, torch.float64), links)
    if value.shape != batch:
        raise ValueError(f"{name} has shape {tuple(value.shape)}, but needs one number per lattice, {batch}")
