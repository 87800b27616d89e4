"""The user's own observables."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from lgmodel._modes import guarded

Function = Callable[[Tensor], Tensor | np.ndarray]


class OwnObservable:
    """It calls the function on the batches of one ensemble in turn, and checks what that returns."""

    def __init__(self, name: str, function: Function) -> None:
        self.kind, self._name, self._function, self._seen = f"own {name}", name, guarded(function), 0

    def __call__(self, links: Tensor) -> Iterator[tuple[str, Tensor]]:
        # The first goes alone, or a wrong axis that is as long as the batch would pass for it.
        for part in filter(len, links.tensor_split([0 if self._seen else 1])):
            yield self.kind, self._values(part)
            self._seen += len(part)

    def _values(self, links: Tensor) -> Tensor:
        what = f"the observable {self._name!r}"
        try:
            values = self._function(links)
        except Exception as error:
            error.add_note(f"while measuring {what} on links of shape {tuple(links.shape)}")
            raise
        if not isinstance(values, Tensor | np.ndarray | np.number):
            raise ValueError(f"{what} returns a {type(values).__name__}, but must return a tensor of shape [batch]")
        values = values.detach() if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
        # A `squeeze` takes the axis of a single configuration.
        if (values.shape or (1,)) != (len(links),):
            raise ValueError(
                f"{what} returns shape {tuple(values.shape)} for links of shape {tuple(links.shape)}, "
                "but must return one number for each configuration, [batch]"
            )
        if values.is_complex():
            raise ValueError(f"{what} returns complex values: measure its real and imaginary parts, or its modulus")
        values = values.reshape(-1).cpu().double()
        if len(bad := (~values.isfinite()).nonzero()):
            row = int(bad[0])
            raise ValueError(
                f"{what} is {'NaN' if values[row].isnan() else 'infinite'} for configuration {self._seen + row}"
            )
        return values
