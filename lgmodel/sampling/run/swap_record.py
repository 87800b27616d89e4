"""What a run notes of tempering. For plain chains, every row is periodic and there is nothing to note."""

import torch
from torch import Tensor

from lgkernels.chains import Chains
from lgmodel.io.native.unfinished import Piece
from lgmodel.io.stored import Swaps
from lgmodel.sampling.tempering import Replicas


class SwapRecord:
    def __init__(self, chains: Chains, last: Piece | None) -> None:
        """Begin the record, or take it and the replicas' places on the ladder from the `last` piece."""
        self._replicas = chains if isinstance(chains, Replicas) else None
        self._drawn: list[Tensor] = []
        if self._replicas and last and last.swaps and last.ladder_state:
            self._replicas.restore_ladder(last.ladder_state)
            self._drawn = [last.swaps.replica.view(len(last.chains), last.drawn).to(chains.batch.device)]

    @property
    def periodic(self) -> Tensor | slice:
        """The rows that stand for the chains."""
        return self._replicas.periodic if self._replicas else slice(None)

    def of_periodic(self, values: Tensor) -> Tensor:
        return values[self._replicas.periodic] if self._replicas else values

    def forget_warm_up(self) -> None:
        if self._replicas:
            self._replicas.forget_swaps()

    def note_draw(self) -> None:
        if self._replicas:
            self._drawn.append(self._replicas.holders[:, -1:].clone())

    def for_piece(self) -> tuple[Swaps | None, dict[str, Tensor] | None]:
        if not (replicas := self._replicas):
            return None, None
        self._drawn = [torch.cat([replicas.holders[:, :0], *self._drawn], 1)]
        swaps = Swaps(self._drawn[0].flatten().cpu(), replicas.swap_rates.cpu(), replicas.round_trips.sum(1).cpu())
        return swaps, replicas.ladder_state()
