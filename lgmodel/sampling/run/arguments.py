"""The method, the model and the batch size of a run, where the arguments of `sample` may leave them open."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from lgkernels.chains import Batch, backend_chains
from lgmodel.io.native import migrations
from lgmodel.models.files import load_model
from lgmodel.models.model import Model
from lgmodel.sampling.footprint import Footprint
from lgmodel.sampling.methods import default_method, implied_method, method_named
from lgmodel.sampling.methods.base import AnySchedule, Method
from lgmodel.sampling.pilot.guides import is_model
from lgmodel.sampling.run import limits
from lgmodel.sampling.settings import Settings
from lgmodel.sampling.tempering import checked_defect, checked_ladder
from lgmodel.support import checks
from lgmodel.support.ranks import Ranks
from lgmodel.support.torch_modes import uncompiled
from lgmodel.theory.phases import coupling_scale
from lgmodel.theory.theory import Theory


def choose_method(
    name: str | None,
    schedule: AnySchedule | None,
    model: object,
    guide: object,
    theory: Theory,
    seed: int | None,
    draws: int,
    earlier: Settings | None,
    has_defect: bool,
) -> Method:
    """The method that is named or implied, else that of the `earlier` run that this one continues, else the default."""
    method = implied_method(schedule, model, guide) if name is None else method_named(name)
    if method is None and not has_defect:
        method = migrations.earlier_default_method(earlier, theory, seed, draws)
    method = method or default_method(theory, has_defect)
    if theory.fermions and not method.takes_fermions:
        raise ValueError(f"the method {method.name} cannot serve fermions: use hmc, or maala")
    if guide is not None and not theory.has_cheap_value:
        raise ValueError(
            "a guided trajectory needs the quarks' exact determinant, which costs too much on the lattice "
            f"{checks.lattice_name(theory.lattice)}: use hmc without a guide"
        )
    if schedule is not None:
        method.check_schedule(schedule)
    return method


def choose_model(
    method: Method, model: Model | str | os.PathLike[str] | None, guide: Any, theory: Theory
) -> Model | None:
    """The model whose score the method follows, or the one that guides it, or None."""
    group = theory.group
    dims = len(theory.lattice)
    model = uncompiled(model)
    if guide is not None and not method.takes_guide:
        raise ValueError(f"the method {method.name} takes no guide: leave it out, or choose the method hmc")
    if not method.uses_model:
        if model is not None:
            remedy = "leave it out, give it as the guide of hmc, or choose the method maala"
            raise ValueError(f"the method {method.name} uses no model: {remedy}")
        if not is_model(model := uncompiled(guide)):
            return None
    beta = 2 * coupling_scale(group)
    lattice = checks.lattice_name([4] * dims)
    train = f"lgmodel train --group {group} --beta {beta:g} --lattice {lattice} --hidden 4 --out FILE"
    if model is None and (model := method.default_model(theory)) is None:
        raise ValueError(f"no model is shipped for {group} in {dims} dimensions: make one with `{train}`")
    model = model if isinstance(model, Model) else load_model(model)
    if model.group != group.name:
        raise ValueError(f"the model was trained for {model.group}, not {group}: leave it out, or train one")
    if model.dims != dims:
        raise ValueError(f"the model is for {model.dims} dimensions, not {dims}: make one with `{train}`")
    return model


def choose_defect(
    side: int | None, ladder: Sequence[float] | None, method: Method, guide: object, theory: Theory
) -> tuple[int | None, list[float] | None]:
    """The checked side of the defect, and the ladder if one is given."""
    if side is None:
        if ladder is not None:
            raise ValueError("ladder gives the weights of a defect, but there is none: give its side as `defect`")
        return None, None
    if not method.takes_defect or guide is not None:
        what = f"the method {method.name}" if guide is None else "a guided run"
        raise ValueError(f"{what} takes no defect: use the heatbath, or hmc without a guide")
    return checked_defect(side, theory), None if ladder is None else checked_ladder(ladder)


def choose_batch(batch: Batch, n: int, size: int | None, footprint: Footprint, ranks: Ranks) -> Batch:
    """The batch with the given size, or else with the best one that fits every rank's memory."""
    best = max(1, backend_chains(batch).best_size(batch) // footprint.replicas)
    largest = best if size is None else checks.integer("batch_size", size)
    batch = replace(batch, size=min(largest, math.ceil(n / ranks.size)))
    if size is None:
        batch = replace(batch, size=min(ranks.gather(footprint.size_that_fits(batch))))
    footprint.require(batch)
    limits.check_replicas(n, footprint.replicas)
    limits.check_batches(n, batch.size)
    return batch
