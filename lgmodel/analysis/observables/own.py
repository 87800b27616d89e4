"""The user's own observables."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lgmodel.analysis.observables.base import Measure, Observable
from lgmodel.analysis.observables.configurations import Configurations
from lgmodel.support.torch_modes import guarded

Function = Callable[[Tensor], Tensor | np.ndarray]


@dataclass(frozen=True)
class OwnObservable(Observable):
    """The mean of a function of the links. Once measured, it is known by the user's name for it alone."""

    label: str
    function: Function | None = field(default=None, compare=False)

    @property
    def name(self) -> str:
        return f"own {self.label}"

    def measures(self) -> dict[str, Measure]:
        assert self.function is not None
        return {self.name: _Checked(self.label, self.function)}

    def __getstate__(self) -> dict[str, Any]:
        """Results can be pickled even if the function cannot."""
        return {"label": self.label}


class _Checked:
    """Calls the function on the batches of one ensemble in turn, and checks what it returns."""

    def __init__(self, name: str, function: Function) -> None:
        self._name = name
        self._function = guarded(function)
        self._seen = 0
        self._shape: tuple[int, ...] | None = None  # of one configuration's value

    def __call__(self, batch: Configurations) -> Tensor:
        # The first configuration goes alone, or a wrong axis that is as long as the batch would pass for it.
        parts = filter(len, batch.links.tensor_split([0 if self._seen else 1]))
        return torch.cat([self._values(part) for part in parts])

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
        count, *shape = values.shape or (1,)
        self._shape = tuple(shape[:1]) if self._shape is None else self._shape
        if (count, *shape) != (len(links), *self._shape) or not values.numel():
            raise ValueError(
                f"{what} returns shape {tuple(values.shape)} for links of shape {tuple(links.shape)}, but must "
                "return one number for each configuration, [batch], or equally many for each, [batch, T]"
            )
        if values.is_complex():
            raise ValueError(f"{what} returns complex values: measure its real and imaginary parts, or its modulus")
        values = values.reshape(count, *shape).cpu().double()
        if len(bad := (~values.isfinite()).nonzero()):
            kind = "NaN" if values[tuple(bad[0])].isnan() else "infinite"
            raise ValueError(f"{what} is {kind} for configuration {self._seen + int(bad[0, 0])}")
        self._seen += len(links)
        return values
