import numpy as np
import pytest

import lgmodel


@pytest.fixture
def load_array(tmp_path):
    def through_npy(array, **options):
        np.save(tmp_path / "array.npy", array)
        return lgmodel.load(tmp_path / "array.npy", **options)

    return through_npy


@pytest.fixture
def chains():
    return lgmodel.sample(group="U2", beta=6, lattice=(4, 4), n=4, draws=50, method="hmc", seed=0, progress=False)


@pytest.fixture
def weighted():
    return lgmodel.sample(group="SU2", beta=2.2, lattice=(4, 4), n=256, method="weighted-sde", seed=0, progress=False)
