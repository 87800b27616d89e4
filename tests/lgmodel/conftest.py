import numpy as np
import pytest

import lgmodel


@pytest.fixture
def load_array(tmp_path):
    def through_npy(array, **options):
        np.save(tmp_path / "array.npy", array)
        return lgmodel.load(tmp_path / "array.npy", **options)

    return through_npy
