"""Ensembles of the user's links, and slices of any."""

import math
import pickle

import h5py
import numpy as np
import pytest
import torch

import lgkernels as lg
import lgmodel
from lgmodel import Ensemble
from lgmodel.cli import main

pytestmark = pytest.mark.cpu


def test_links_with_their_chains_measure_as_the_run(chains):
    for links in chains.links, chains.links.numpy().astype(">c8"), chains.links.clone().requires_grad_():
        assert dict(Ensemble.from_links(links, group="u(2)", beta=6, chain=chains.chain).measure()) == dict(
            chains.measure()
        )
    plain = Ensemble.from_links(links := chains.links.clone())
    links.zero_()
    assert (plain.group, plain.beta, plain.chain.unique().tolist()) == ("U2", None, [0])
    assert torch.equal(plain.links, chains.links) and len(Ensemble.from_links(chains.links[0])) == 1


def test_chains_that_take_turns_are_sorted(chains):
    turns = torch.arange(200).view(4, 50).T.flatten()
    ensemble = Ensemble.from_links(chains.links[turns], chain=chains.chain[turns].tolist(), log_weights=turns)
    assert torch.equal(ensemble.links, chains.links) and torch.equal(ensemble.chain, chains.chain)
    assert ensemble.log_weights.tolist() == list(range(200))


def test_given_weights_are_used_and_stored(weighted, tmp_path):
    wanted, options = weighted.measure(), {"group": "SU2", "beta": 2.2, "chain": range(len(weighted))}
    Ensemble.from_links(weighted.links, **options, log_weights=weighted.log_weights + 5).save(tmp_path / "a.h5")
    results = lgmodel.load(tmp_path / "a.h5").measure()
    assert "log_z" not in results and not results.warnings
    assert (results["W2x2"].value, results["W2x2"].error) == pytest.approx((wanted["W2x2"].value, wanted["W2x2"].error))
    assert results["log_z"].value == pytest.approx(wanted["log_z"].value + 5)
    with h5py.File(tmp_path / "a.h5") as file:
        assert file.attrs["format_version"] == 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda u: {"links": 1.01 * u}, "not in the group U2"),
        (lambda u: {"links": u, "group": "SU2"}, "not in the group SU2"),
        (lambda u: {"links": u, "group": "SU3"}, "2×2 matrices"),
        (lambda u: {"links": u.index_fill(0, torch.tensor(7), math.nan)}, "not in the group"),
        (lambda u: {"links": u.real}, "torch.float32"),
        (lambda u: {"links": u[:0]}, "no configuration"),
        (lambda u: {"links": lg.layouts.to_direction_first(u)}, r"shape is \(200, 2, 4, 4, 2, 2\)"),
        (lambda u: {"links": u.unflatten(0, (4, 50))}, "shape is"),
        (lambda u: {"links": u, "chain": [0, 1]}, r"chain has shape \(2,\)"),
        (lambda u: {"links": u, "chain": np.arange(200) / 3}, "whole numbers"),
        (lambda u: {"links": u, "log_weights": np.zeros((200, 1))}, "log_weights has shape"),
        (lambda u: {"links": u, "log_weights": np.append(np.zeros(199), math.nan)}, "no NaN"),
        (lambda u: {"links": u, "log_weights": np.full(200, -math.inf)}, "not all"),
    ],
)
def test_bad_links_are_named(change, cause, chains):
    with pytest.raises(ValueError, match=cause):
        Ensemble.from_links(**change(chains.links))


@pytest.mark.parametrize("in_file", [False, True])
def test_a_slice_has_those_rows(in_file, chains, tmp_path, monkeypatch):
    monkeypatch.setattr("lgmodel.io.stored._LINKS_PER_READ", 7 * 32)
    whole, rows = lgmodel.load(*chains.save(tmp_path / "a.h5")) if in_file else chains, torch.arange(200)
    by_chain, mask = rows.view(4, 50), rows % 7 < 3
    for part, wanted in [
        (whole[100::2], rows[100::2]),
        (whole[-30:][5::11], rows[-30:][5::11]),
        (whole[-1], rows[-1:]),
        (whole[mask], rows[mask]),
        (whole[:, 10::3], by_chain[:, 10::3]),
        (whole[2, :], by_chain[2]),
        (whole[[True, False, True, False], -1], by_chain[::2, -1]),
    ]:
        for each in part, pickle.loads(pickle.dumps(part)), lgmodel.load(*part.save(tmp_path / "b.h5", force=True)):
            assert torch.equal(each.links, chains.links[wanted.flatten()])
            assert torch.equal(each.chain, chains.chain[wanted.flatten()])
            assert each.acceptance == pytest.approx(chains._stored.acceptance[each.chain.unique()].mean())
        same = Ensemble.from_links(part.links, beta=6, chain=part.chain)
        assert part.measure("W1x1")["W1x1"].value == same.measure("W1x1")["W1x1"].value


def test_an_ensemble_is_one_object_to_numpy(chains):
    assert np.array([chains, chains])[np.array([False, True])].tolist() == [chains]
    assert np.asarray(chains).item() is chains and not np.iterable(chains)


def test_a_slice_keeps_its_weights(weighted):
    assert torch.equal(weighted[3::2].log_weights, weighted.log_weights[3::2])
    halves = lgmodel.combine([weighted[:32].measure(), weighted[32:].measure()])
    assert halves["log_z"].value == pytest.approx(weighted.measure()["log_z"].value) and not halves.warnings


def test_a_saved_slice_is_not_continued_as_its_run(chains, tmp_path):
    chains[:, 25:].save(path := tmp_path / "a.h5")
    with pytest.raises(FileExistsError, match="lacks some"):
        lgmodel.sample(group="U2", beta=6, lattice=(4, 4), n=4, draws=50, method="hmc", seed=0, out=path)


@pytest.mark.parametrize(
    ("index", "cause"),
    [
        (np.s_[200:], r"\[200:\] is empty: there are 200"),
        (np.s_[:, 50::2], r"\[:, 50::2\] is empty"),
        (np.zeros(200, bool), r"\[mask\] is empty"),
        (np.s_[::-1], "positive step"),
        (200, "index is 200"),
        ([3, 1], "a mask of booleans"),
        ([True], "1 entries"),
        (np.s_[:, :, :], "not 3"),
    ],
)
def test_a_bad_slice_is_named(index, cause, chains):
    with pytest.raises((ValueError, TypeError, IndexError), match=cause):
        chains[index]


def test_the_command_takes_some_draws(chains, tmp_path, capsys):
    (path,) = map(str, chains.save(tmp_path / "a.h5"))
    assert main(["measure", path, "--draws", "10::2"]) == 0
    assert str(chains[:, 10::2].measure()) in capsys.readouterr().out
    assert main(["measure", path, "--draws", "50:"]) == 2
    with pytest.raises(SystemExit):
        main(["measure", path, "--draws", "10"])
