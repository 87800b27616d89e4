"""The user's functions and modules give right chains whatever their habits, or are refused."""

import pytest
import torch

import lgkernels as lg
import lgmodel

THEORY = {"group": "SU2", "beta": 2, "lattice": (4, 4), "seed": 0, "progress": False}
HMC = {"method": "hmc", "schedule": lgmodel.HMCSchedule(trajectories=9, steps=4, step_size=0.1)}
MAALA = {"schedule": lgmodel.Schedule(levels=4, steps_per_level=3, metropolis_fraction=0.5, t_max=0.01)}


def sample(**options):
    return lgmodel.sample(**THEORY | {"n": 3} | options).links


def action(links, beta):
    return lg.wilson_action(links, beta).double()


def force(links):
    return lg.wilson_force(links, 2, "SU2")


def scribbling(function):
    """It overwrites its links afterwards, and its last result with the next."""
    results = {}

    def call(links, *rest):
        result = function(links.clone(), *rest)
        links.data.fill_(1)
        kept = results.setdefault(len(links), result)
        return result if result.requires_grad else kept.detach().copy_(result)

    return call


class Network(torch.nn.Module):
    def __init__(self, function=force):
        super().__init__()
        self.function, self.factor = function, torch.nn.Parameter(torch.ones(()))

    def forward(self, links, t):
        return self.factor * self.function(links)


@pytest.mark.parametrize("run", [HMC, HMC | {"guide": "wilson"}, MAALA], ids=["hmc", "guided", "maala"])
def test_an_action_may_write_into_its_links_and_reuse_its_result(run):
    assert torch.equal(sample(**run, action=scribbling(action)), sample(**run, action=action))


def test_so_may_a_guide_and_a_network():
    assert torch.equal(sample(**HMC, guide=scribbling(force)), sample(**HMC, guide=force))
    wild, tame = (lgmodel.train(**THEORY, network=Network(each), steps=2) for each in (scribbling(force), force))
    assert torch.equal(sample(**MAALA, model=wild), sample(**MAALA, model=tame))


def test_a_guide_may_take_its_force_by_autograd():
    def by_autograd(links):
        x = links.real.new_zeros(*links.shape[:-2], 3).requires_grad_()
        return -torch.autograd.grad(action(lg.group_exp(x) @ links, 2).sum(), x)[0]

    torch.testing.assert_close(sample(**HMC, guide=by_autograd), sample(**HMC, guide=force), rtol=0, atol=1e-3)


class Normed(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.norm = torch.nn.BatchNorm1d(1)

    def forward(self, links, beta=2):
        return beta * self.norm(lg.trace(lg.plaquettes(links)).real.flatten(1)[:, None]).sum((1, 2)) / -2


@pytest.mark.cpu
def test_a_module_is_called_in_eval_mode_and_left_as_it_was():
    module, wanted = Normed(), sample(**HMC, action=Normed().eval())
    assert torch.equal(sample(**HMC, action=module), wanted)
    ensemble = lgmodel.Ensemble.from_links(wanted)
    assert ensemble.measure({"x": module.forward})["x"] == ensemble.measure({"x": Normed().eval()})["x"]
    assert module.training and module.norm.running_mean.item() == 0


@pytest.mark.cpu
def test_a_function_that_hides_a_module_in_train_mode_is_refused():
    norm, dropout = Normed(), torch.nn.Dropout()
    for hidden in {"action": lambda links, beta: norm(links, beta)}, {"guide": lambda links: dropout(force(links))}:
        with pytest.raises(ValueError, match=r"other values for the same links.*eval"):
            sample(**HMC, **hidden)


@pytest.mark.parametrize("name", ["su2-small", "su2-weighted"])
def test_a_fine_tuned_model_is_an_ordinary_one(name, tmp_path):
    before, links = lgmodel.load_model(name), lg.layouts.random_links((4, 4), "SU2", seed=0)
    model = lgmodel.train(**THEORY | {"beta": 3}, network=lgmodel.load_model(name), steps=2).cpu()
    model.save(tmp_path / "tuned.safetensors")
    loaded = lgmodel.load_model(tmp_path / "tuned.safetensors")
    assert type(loaded) is type(model) is type(before) and loaded.beta == 3
    assert torch.equal(loaded(links, 0.1), model(links, 0.1)) and not torch.equal(model(links, 0.1), before(links, 0.1))
    assert lgmodel.load_model(tmp_path / "tuned.safetensors", network=before).beta == 3


def test_compiling_changes_neither_a_models_file_nor_its_chains(tmp_path):
    def compiled(module):
        return torch.compile(module, backend="eager")

    for trained, loaded in (compiled(Network()), Network()), (Network(), compiled(Network())):
        lgmodel.train(**THEORY, network=trained, steps=2).save(tmp_path / "own.safetensors")
        lgmodel.load_model(tmp_path / "own.safetensors", network=loaded)
        assert loaded.factor.item() == trained.factor.item() != 1
    assert torch.equal(sample(**MAALA, model=compiled(lgmodel.load_model("su2-small"))), sample(**MAALA))


def test_an_action_that_fails_in_the_middle_of_a_run_loses_no_finished_batch(tmp_path):
    def failing(links, beta):
        if len(links) == 1 and fails:
            raise ValueError("no convergence")
        return action(links, beta)

    run, fails = HMC | {"action": failing, "n": 5, "batch_size": 4, "out": tmp_path / "run.h5"}, True
    with pytest.raises(ValueError, match="no convergence"):
        sample(**run)
    kept, fails = lgmodel.load(tmp_path / "run.h5.unfinished").links, False
    assert len(kept) == 4 and torch.equal(sample(**run)[:4], kept)
