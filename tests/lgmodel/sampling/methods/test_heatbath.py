"""`method="heatbath"`. test_sampling.py and test_long_runs.py hold it to the promises of every method."""

import math

import numpy as np
import pytest

import lgkernels as lg
import lgmodel
from tests.marks import quick

SQUARE = [(0, 1), (1, 1), (0, -1), (1, -1)]


@quick(group=["U2", "SU2", "U1", "SU3"])
def test_the_heatbath_gives_exact_values_on_odd_extents_at_any_coupling(group):
    pulls = []
    for seed, (beta, lattice) in enumerate((b, each) for b in (0.1, 1, 5, 20, 100) for each in [(3, 5), (4, 7)]):
        results = lgmodel.sample(group=group, beta=beta, lattice=lattice, n=512, seed=seed, method="heatbath").measure()
        # On so small a lattice no charge may be due at all, and then χ_top has no error.
        has_no_charges = "chi_top" in results and results["chi_top"].exact < 1e-12
        assert len(results.warnings) == has_no_charges, (beta, lattice)
        pulls += [estimate.pull for estimate in results.values()]
    assert np.abs(pulls).max() < 4


def test_the_heatbath_and_hmc_agree_on_rectangles():
    theory = {"group": "SU2", "beta": 1.2, "lattice": (5, 6), "action": "iwasaki", "n": 1024}
    one, other = (lgmodel.sample(**theory, seed=k, method=m).measure() for k, m in enumerate(("heatbath", "hmc")))
    for name, estimate in one.items():
        assert abs(estimate.value - other[name].value) < 4 * math.hypot(estimate.error, other[name].error) < 0.03


@pytest.mark.parametrize(
    ("action", "lattice", "cause"),
    [
        (lambda links, beta: lg.wilson_action(links, beta), (4, 4), "cannot tell that of a function"),
        (lg.LoopAction([(SQUARE, (1, 0.1))]), (4, 4), "has powers"),
        (lg.LoopAction([(SQUARE * 2, 1)]), (4, 4), "passes through a link twice"),
        ("symanzik", (4, 2), r"on the lattice \(4, 2\) the loop .* passes through a link twice"),
    ],
    ids=["a function", "powers", "twice round", "round the lattice"],
)
def test_an_action_that_is_not_linear_is_refused(action, lattice, cause, tmp_path):
    with pytest.raises(ValueError, match=f"linear in each link.*{cause}.*hmc"):
        lgmodel.sample(group="U2", beta=2, lattice=lattice, n=1, method="heatbath", action=action, out=tmp_path / "a")
    assert not list(tmp_path.iterdir())
