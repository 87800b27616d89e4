"""What the host asks of a GPU. Tensors on the meta device have no data, so reading one would raise."""

from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import lgmodel
from lgkernels import backends
from lgkernels.chains import GROUPS, Batch, Chains
from lgkernels.geometry.tiles import tile_count
from tests.lgkernels.backends.triton.launches import launches_of, triton_chains
from tests.lgkernels.backends.triton.stubs import host_calls, host_calls_of_the_main_job
from tests.lgkernels.cases import random_score


class TorchWork(TorchDispatchMode):
    """Collects the torch operators that would launch a kernel or wait for one."""

    def __init__(self):
        super().__init__()
        self.operators = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if not operator.is_view and "empty" not in operator.name():
            self.operators.append(operator)
        return operator(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("update", "launches_per_step"),
    [
        (lambda chains, score, steps: chains.langevin(0.0, 0.01, steps, drift=score), 4),
        (lambda chains, score, steps: chains.langevin(2.0, 0.01, steps), 2),
        (lambda chains, score, steps: chains.adjusted_steps(2.0, 0.01, steps, score), 6),
        (lambda chains, score, steps: chains.adjusted_steps(2.0, 0.01, steps), 3),
        (lambda chains, score, steps: chains.hmc(2.0, 0.01, steps), 1),
        (lambda chains, score, steps: chains.heatbath(2.0, steps), 4),
    ],
    ids=["langevin", "langevin by force", "metropolis", "metropolis by force", "leapfrog", "overrelaxation"],
)
def test_a_step_is_a_few_kernels_and_no_torch(update, launches_per_step):
    score = random_score(2, 4)

    def count(steps):
        with TorchWork() as work:
            launches = launches_of(lambda batch: update(triton_chains(batch), score, steps), lattice=(32, 32))
        return len(launches), len(work.operators)

    count(1)  # fills the caches
    (few, before), (many, after) = count(1), count(5)  # within one graph, each of which advances the clock
    assert (many - few, after - before) == (4 * launches_per_step, 0)


@pytest.mark.parametrize("method", ["maala", "hmc"])
def test_a_run_first_waits_for_the_device_when_all_its_steps_are_queued(method):
    stages = []

    def run(batch):
        with pytest.raises(RuntimeError, match="meta tensor"):
            settings = {"group": "U2", "beta": 6, "lattice": (4, 4), "n": 3, "method": method, "progress": False}
            lgmodel.sample(**settings, device=batch.device, callback=lambda *now: stages.append(now))

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LGKERNELS_BACKEND", "triton")
        launches_of(run)
    maala, hmc = lgmodel.Schedule.fast("U2", 6, (4, 4)), lgmodel.HMCSchedule.fast("U2", 6, (4, 4))
    assert len(stages) == (maala.levels if method == "maala" else hmc.warmup + hmc.trajectories)


def test_a_batch_of_the_main_job_takes_at_most_500_calls():
    calls, schedule = host_calls_of_the_main_job(), lgmodel.Schedule.fast("U2", 18, (16, 16))
    assert schedule.levels < calls.count("graph") < len(calls) <= 500


def test_the_users_own_action_adds_few_calls_to_its_own():
    def action(links, beta):
        return torch.empty(len(links), device=links.device)

    def drift(links):
        return torch.empty(*links.shape[:-2], 4, device=links.device)

    def count(update):
        before = len(calls)
        update()
        return len(calls) - before

    with host_calls() as calls:
        chains = Chains.blank(
            Batch(group=GROUPS["U2"], lattice=(16, 16), seed=0, size=8, device=torch.device("meta")), action
        )
        few, more = (count(partial(chains.adjusted_steps, 18.0, 0.01, steps, drift)) for steps in (1, 2))
        chains.wind(18.0)
        sweep = count(partial(chains.wind_tiles, 18.0, 18.0))
    # Each call of the user's functions also has two copies, of its argument and of its result.
    assert 0 < more - few <= 13 + 2 * 2
    assert 0 < sweep <= 36 + 2 * (1 + tile_count((16, 16), 18.0))


def test_a_gpu_is_the_default_where_there_is_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert backends.select(backends.default_device()) == "triton"
    with backends.use_backend("cpu"):
        assert backends.default_device().type == "cpu"
