"""The winding move for any action, where the back ends' own sweep knows only Wilson's."""

from functools import lru_cache

import torch
from torch import Tensor

from lgkernels import philox
from lgkernels.backends.eager import OfLinks, keep
from lgkernels.backends.interface import BackendChains
from lgkernels.geometry.tiles import tile, tile_count, tile_owners


def wind_tile_by_tile(chains: BackendChains, action: OfLinks, tile_beta: float) -> Tensor:
    """Offer each tile a unit of charge. The action may couple the tiles, so they are tested one after the other."""
    batch, links = chains.batch, chains.links()
    offset = philox.shared_site(batch.lattice, batch.seed, chains.step)
    owners = _owners_on(batch.lattice, tile_beta, links.device).roll(offset, (0, 1))
    log_uniforms = chains.noise(chains.step, philox.WINDING, tile_count(batch.lattice, tile_beta))[..., 3].log()
    # At β = 0 every tile turns.
    chains.wind(0.0, tile_beta)
    turned, value = chains.links(), action(links)
    count = torch.zeros(batch.size, dtype=torch.int64, device=links.device)
    for tiles in tile(batch.lattice, tile_beta):
        for number in tiles.numbers.tolist():
            proposal = torch.where(owners == number, turned, links)
            new_value = action(proposal)
            accepted = log_uniforms[:, number] < value - new_value
            links, value = keep(accepted, proposal, links), keep(accepted, new_value, value)
            count += accepted
    chains.load(links)
    return count


@lru_cache(maxsize=4)
def _owners_on(lattice: tuple[int, ...], tile_beta: float, device: torch.device) -> Tensor:
    return torch.from_numpy(tile_owners(lattice, tile_beta)[..., None, None, None]).to(device)
