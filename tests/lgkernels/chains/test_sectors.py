"""The moves between the sectors of the centre and of the flux."""

import math

import pytest
import torch

import lgkernels as lg
from lgkernels.chains import GROUPS, Batch, Chains, group_named
from lgkernels.chains.sectors import centre_turned, with_flux
from tests.marks import quick


@quick(group=["U2", "SU2"])
@quick(backend="cpu")
def test_the_centre_turns_each_polyakov_loop_and_no_plaquette(group, backend):
    links = lg.layouts.random_links((2, 3, 4), group, batch=2, seed=0)
    turns, (size, is_special) = torch.tensor([[0.0, 0.4, 0.9], [0.6, 0, 0.1]]), (links.shape[-1], group[0] == "S")
    turned = centre_turned(links, group_named(group), turns)
    torch.testing.assert_close(lg.plaquettes(turned), lg.plaquettes(links))
    phases = torch.exp(2j * math.pi * ((size * turns).floor() / size if is_special else turns))
    for mu, extent in enumerate((2, 3, 4)):
        before, after = (lg.trace(lg.wilson_line(each, [(mu, extent)])) for each in (links, turned))
        torch.testing.assert_close(after, phases[:, mu].view(-1, 1, 1, 1) * before)


@pytest.mark.parametrize(("plane", "number"), [((0, 1), 0), ((0, 2), 1), ((1, 2), 2)])
def test_flux_turns_the_plaquettes_of_its_plane_alike(plane, number, backend):
    lattice, units = (3, 4, 5), torch.tensor([1.0, -2.0])
    links = lg.layouts.random_links(lattice, "U2", batch=2, seed=0)
    wanted, area = lg.plaquettes(links), lattice[plane[0]] * lattice[plane[1]]
    wanted[..., number, :, :] *= torch.exp(2j * math.pi * units / area).view(-1, 1, 1, 1, 1, 1)
    torch.testing.assert_close(lg.plaquettes(with_flux(links, plane, units)), wanted)
    torch.testing.assert_close(with_flux(with_flux(links, plane, units), plane, -units), links)


def test_the_moves_follow_the_reference(fast_backend):
    def moved():
        chains = Chains.blank(Batch(group=GROUPS["U2"], lattice=(3, 3, 2), seed=1, size=8))
        chains.randomize()
        accepted = [chains.add_flux(1.0, (0, 1), most=2), chains.turn_centre(1.0)]
        return chains.links_in_any_centre_sector(), *accepted

    found = moved()
    with lg.use_backend("reference"):
        torch.testing.assert_close(found, moved())
    assert 0 < found[1].sum() < 8 == found[2].sum()
