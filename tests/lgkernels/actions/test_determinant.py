import pytest
import torch

import lgkernels as lg
from lgkernels.actions.determinant import exact_action
from tests.lgkernels.dense import dense_action
from tests.marks import DOUBLE, EVERY_GROUP

LATTICES = [(4, 6), (5, 3), (2, 2), (2, 4, 3), (2, 2, 3, 2)]


@pytest.mark.parametrize("lattice", LATTICES, ids=str)
@pytest.mark.parametrize("group", EVERY_GROUP)
def test_slices_give_the_dense_determinant(group, lattice):
    with lg.use_backend("reference"):
        links = lg.layouts.random_links(lattice, group, batch=2, seed=0, dtype=DOUBLE)
        for kappa, csw in (0.13, 0), (0.3, 1.4):
            found = exact_action(lg.TwoFlavours(kappa, csw), links)
            torch.testing.assert_close(found, dense_action(links, kappa, csw), rtol=1e-11, atol=1e-10)


def test_a_long_lattice_loses_no_digits():
    """A product of transfer matrices would."""
    with lg.use_backend("reference"):
        links = lg.group_exp(0.5 * torch.randn(2, 4, 96, 2, 1, dtype=torch.float64))
        found = exact_action(lg.TwoFlavours(0.27), links)
    torch.testing.assert_close(found, dense_action(links, 0.27, 0), rtol=0, atol=1e-9)
