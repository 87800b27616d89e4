"""A defect's weights, its surroundings and its share of the action."""

import pytest
import torch

from lgkernels.chains import Defect
from tests.lgkernels.cases import POLYNOMIAL, assert_near
from tests.lgkernels.chains.test_couplings import IWASAKI, WILSON, hot_chains

CPU = torch.device("cpu")


@pytest.mark.parametrize("action", [WILSON, IWASAKI, POLYNOMIAL], ids=["plaquettes", "rectangles", "powers"])
@pytest.mark.parametrize(
    ("lattice", "side"), [((5, 4), 1), ((5, 4), 3), ((2, 2), 2), ((3, 4, 2), 3), ((4, 3, 3, 4), 2)]
)
def test_the_polynomial_is_the_change_of_the_whole_action(action, lattice, side):
    """On the smallest lattices, loops wrap round and meet a link twice."""
    chains, defect = hot_chains("U2", lattice, 3), Defect(action, side, lattice, CPU)
    origins, c = torch.randint(12, (3, len(lattice))) % torch.tensor(lattice), torch.tensor([0.3, 1.0, 0.7]).double()
    polynomial = defect.polynomial(chains, origins)
    with_weights, without = (defect.weighted_action(origins, each)(chains.links, 1.0) for each in (c, 0 * c))
    assert_near((polynomial * c[:, None] ** torch.arange(polynomial.shape[1])).sum(1) + without, with_weights)


def test_the_defect_is_a_cube_of_time_links_within_its_surroundings():
    defect, origin = Defect(WILSON, 2, (6, 5, 4), CPU), torch.tensor([[5, 1, 3]])
    weights, near = torch.ones(6, 5, 4, 3), torch.zeros(6, 5, 4, dtype=torch.bool)
    weights[[5, 0], 1:3, 3, 2], near[:4, :4, :3] = 0.5, True
    assert torch.equal(defect.weighted_action(origin, torch.tensor([0.5])).weights[0], weights)
    assert torch.equal(defect.surroundings(origin)[0], near.roll((4, 0, 2), (0, 1, 2)))
