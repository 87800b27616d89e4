"""The user's own arrays of links, chain numbers and weights."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lgkernels.chains import Group
from lgmodel.io.foreign.links import from_links
from lgmodel.io.stored import Stored, chain_starts

Array = Tensor | ArrayLike


def from_arrays(
    links: Array, group: Group | None, beta: float | None, chain: Array | None, log_weights: Array | None
) -> Stored:
    try:
        stored = from_links(_links(links), group, beta)
    except ValueError as error:
        raise ValueError(f"cannot make an ensemble of this array: {error}") from None
    count = len(stored.links)
    if log_weights is not None:
        settings = replace(stored.settings, given_weights=True)
        stored = stored._replace(settings=settings, log_weights=_log_weights(log_weights, count))
    return stored if chain is None else _in_chains(stored, _chain(chain, count))


def _copy(array: Array) -> Tensor:
    if isinstance(array, Tensor):
        return array.detach().clone(memory_format=torch.contiguous_format).resolve_conj()
    if (array := np.asarray(array)).dtype.kind not in "biufc":
        raise ValueError(f"an array holds {array.dtype}, but links and log_weights are numbers")
    return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))


def _links(array: Array) -> Tensor:
    links = _copy(array)
    remedy = "lgkernels.layouts converts other forms"
    if links.dtype not in (torch.complex64, torch.complex128):
        raise ValueError(f"it holds {links.dtype}, but links are complex64 or complex128: {remedy}")
    shape = tuple(links.shape)
    if len(shape) < 5 or shape[-2:] not in ((1, 1), (2, 2), (3, 3)) or len(shape) - shape[-3] not in (3, 4):
        raise ValueError(f"its shape is {shape}, but links are [n, *lattice, D, N, N] with N up to 3: {remedy}")
    return links[None] if len(shape) - shape[-3] == 3 else links


def _per_configuration(name: str, array: Array, count: int) -> Tensor:
    if (values := _copy(array).cpu()).shape != (count,):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but needs a number for each of {count} configurations"
        )
    return values


def _log_weights(array: Array, count: int) -> Tensor:
    values = _per_configuration("log_weights", array, count)
    if values.is_complex() or not math.isfinite(values.double().max()):
        raise ValueError("log_weights must be real, with no NaN or +inf, and not all -inf")
    return values.double()


def _chain(array: Array, count: int) -> Tensor:
    if not isinstance(array, Tensor) and (names := np.asarray(array)).dtype.kind in "OSU":
        numbers = {name: k for k, name in enumerate(dict.fromkeys(names.flat))}
        array = np.reshape([numbers[name] for name in names.flat], names.shape)
    values = _per_configuration("chain", array, count)
    if values.is_complex() or (values.long().double() != values.double()).any() or values.long().min() < 0:
        raise ValueError("chain must hold names, or whole numbers that are not negative")
    return values.long()


def _in_chains(stored: Stored, chain: Tensor) -> Stored:
    """Sort the configurations so that each chain's draws follow one another."""
    if len(chain_starts(chain)) == len(chain.unique()):
        return stored._replace(chain=chain)
    order = chain.argsort(stable=True)
    weights = stored.log_weights
    links = stored.links[:][order]
    return stored._replace(links=links, chain=chain[order], log_weights=None if weights is None else weights[order])
