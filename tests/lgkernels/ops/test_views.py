"""`matmul` takes views without a copy."""

import pytest
import torch

import lgkernels as lg
from lgkernels.backends.compiled.arguments import as_stored, strided
from tests.lgkernels.cases import assert_near, normal, value_and_gradients
from tests.marks import quick

VIEWS = {
    "daggered": lambda m: m.mH,
    "transposed": lambda m: m.mT,
    "conjugated": lambda m: m.conj(),
    "one direction": lambda m: m[:, :, 1:2].mH,
    "one site": lambda m: m[1, 2],
    "every other": lambda m: m.repeat(2, 2, 1, 1, 1)[1::2, ::2],
    "permuted": lambda m: m.permute(2, 0, 1, 3, 4).contiguous().permute(1, 2, 0, 3, 4),
}


@pytest.mark.parametrize("view", VIEWS)
@quick(size=2, fast_backend="cpu")
@quick(size=2, view="one direction")
def test_matmul_reads_a_view_where_it_lies(view, size, fast_backend):
    a, b = normal(5, 7, 3, size, size), VIEWS[view](normal(5, 7, 3, size, size, seed=1))
    for pair in (a, b), (b, a):
        assert_near(value_and_gradients(lg.matmul, *pair), value_and_gradients(torch.matmul, *pair))
    stored = as_stored(b.expand_as(a))[0]
    assert strided(stored).memory.data_ptr() == b.data_ptr()
