"""The ops that need products alone take N = 1 and 3, for which no line is written."""

from functools import partial
from itertools import combinations

import pytest
import torch

import lgkernels as lg
from tests.kernels.cases import PATH, assert_near, normal, value_and_gradients

pytestmark = pytest.mark.parametrize("size", [1, 3])


def line(links, path):
    """From every site of one lattice, with torch's own product."""
    offset, result = [0] * links.shape[-3], torch.eye(links.shape[-1]).to(links)
    for mu, steps in path:
        for _ in range(abs(steps)):
            offset[mu] -= steps < 0
            link = links[..., mu, :, :].roll([-each for each in offset], list(range(len(offset))))
            result = result @ (link if steps > 0 else link.mH)
            offset[mu] += steps > 0
    return result


def action(links):
    loops = [line(links, [(mu, 1), (nu, 1), (mu, -1), (nu, -1)]) for mu, nu in combinations(range(links.shape[-3]), 2)]
    return 1.5 * (1 - torch.stack(loops).diagonal(0, -2, -1).real.mean(-1)).sum()


def test_matmul(size, dtype, backend):
    a, b = (normal(37, size, size, dtype=dtype, seed=seed) for seed in range(2))
    assert_near(value_and_gradients(lg.matmul, a, b), value_and_gradients(torch.matmul, a, b))


@pytest.mark.parametrize("lattice", [(3, 5), (2, 3, 2)], ids=str)
def test_lines_and_the_action(size, lattice, dtype, backend):
    links = normal(*lattice, len(lattice), size, size, dtype=dtype) / size**0.5
    for ours, plain in (
        (partial(lg.wilson_line, path=PATH), partial(line, path=PATH)),
        (partial(lg.wilson_action, beta=1.5), action),
    ):
        assert_near(value_and_gradients(ours, links), value_and_gradients(plain, links))


def test_they_compile_and_have_second_derivatives(size):
    def measure(links):
        return lg.wilson_action(lg.matmul(links, links), 2.0) + lg.wilson_line(links, PATH).real.sum()

    links = (0.5 * normal(2, 3, 2, size, size)).requires_grad_()
    torch.compiler.reset()
    compiled = torch.compile(measure, fullgraph=True, backend="aot_eager")
    assert_near(value_and_gradients(compiled, links), value_and_gradients(measure, links))
    assert torch.autograd.gradgradcheck(measure, [links], fast_mode=True)


def test_other_sizes_and_ops_are_refused(size):
    m = normal(2, 2, 2, size, size)
    with pytest.raises(ValueError, match=rf"b has shape \(2, 2\), but needs \[..., {size}, {size}\]"):
        lg.matmul(m, normal(2, 2))
    with pytest.raises(ValueError, match=r"needs \[..., 1, 1\] or \[..., 2, 2\] or \[..., 3, 3\]"):
        lg.wilson_action(normal(2, 2, 2, 4, size + 3), 1.0)
    for op in lg.logm, lg.plaquettes, partial(lg.wilson_force, beta=1.0, group="U2"):
        with pytest.raises(ValueError, match=r"needs \[..., 2, 2\]"):
            op(m)
