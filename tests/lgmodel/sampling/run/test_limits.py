"""Beyond a limit a call is refused at once. Within it, it begins without work in proportion to its length."""

import pytest
import torch

import lgkernels as lg
import lgmodel
from lgkernels.geometry import sublattices
from lgmodel.sampling.pilot import equilibrium

THEORY = {"group": "SU2", "beta": 2, "lattice": (4, 4), "n": 1, "seed": 0, "progress": False}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n": 10**8 + 1}, "n is 100000001"),
        ({"n": 10**7, "batch_size": 1, "out": "run.h5"}, "batches"),
        ({"draws": 10**13}, "draws is"),
        ({"draws": 10**6, "thin": 10**6}, "steps"),
        ({"beta": 1e7, "dtype": torch.complex128}, "beta is"),
        ({"beta": 1e5}, "complex128"),
        ({"lattice": (2,) * 11}, "at most 10 extents"),
        ({"schedule": lgmodel.Schedule(levels=10**7)}, "levels"),
        ({"schedule": lgmodel.Schedule(levels=10**6, steps_per_level=10**6)}, "steps"),
        ({"schedule": lgmodel.HMCSchedule(trajectories=1, steps=10**6, step_size=0.1)}, "steps"),
        ({"schedule": lgmodel.HeatbathSchedule(sweeps=1, overrelaxations=10**6)}, "overrelaxations"),
        ({"schedule": lgmodel.WeightedSchedule(steps=10**7)}, "steps"),
        ({"out": "run.milc"}, "HDF5"),
    ],
)
def test_a_run_beyond_a_limit_is_refused(options, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=cause):
        lgmodel.sample(**THEORY | options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "schedule",
    [
        lgmodel.HeatbathSchedule(sweeps=10**9),
        lgmodel.HMCSchedule(trajectories=10**9, steps=2, step_size=0.1),
        lgmodel.LangevinSchedule(steps=10**9, step_size=0.01, interval=1),
        lgmodel.Schedule(levels=10**6, steps_per_level=10),
        lgmodel.ReverseSDESchedule(steps=10**6),
    ],
    ids=lambda schedule: type(schedule).__name__,
)
def test_the_longest_run_reaches_its_first_step(schedule):
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        lgmodel.sample(**THEORY, schedule=schedule, callback=interrupt)


@pytest.mark.parametrize(("out", "error"), [(None, MemoryError), ("run.h5", OSError)])
def test_what_cannot_fit_is_refused_before_any_work(out, error, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(sublattices, "_site_sublattices")
    monkeypatch.delattr(equilibrium, "_Walk")
    with pytest.raises(error, match="GB of"):
        lgmodel.sample(**THEORY | {"lattice": (16,) * 4, "n": 10**4, "draws": 10**4}, out=out)


@pytest.mark.parametrize("options", [{"time": 1e300}, {"step": 1e-320}], ids=str)
def test_an_endless_flow_is_refused(options):
    ensemble = lgmodel.Ensemble.from_links(lg.layouts.random_links((4, 4), "SU2", batch=2, seed=0))
    with pytest.raises(ValueError, match="at most 1,000,000 steps"):
        ensemble.measure_flow(**options)
