"""From configurations to series, which hold a number or an array for each of them."""

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np
from torch import Tensor

from lgmodel.analysis.observables.base import Observable
from lgmodel.analysis.observables.configurations import Configurations
from lgmodel.analysis.observables.draws import Series

# It measures several series at once on a batch of links, and gives each with its key.
Observer = Callable[[Tensor], Iterable[tuple[str, Tensor]]]


def observe(batches: Iterable[Tensor], observables: Iterable[Observable], *observers: Observer) -> Series:
    """Measure the series that the `observables` need, those of the `observers`, and the "digest"."""
    measures = {key: measure for each in observables for key, measure in each.measures().items()}
    measures["digest"] = Configurations.digest
    # Small tensors that outlived the batches would fragment the heap, by gigabytes for a large file. Bytes do not.
    contents: dict[str, bytearray] = defaultdict(bytearray)
    dtypes = {}
    for links in batches:
        batch = Configurations(links)
        found = {key: measure(batch) for key, measure in measures.items()}
        for observer in observers:
            found.update(observer(links))
        for key, values in found.items():
            array = values.numpy(force=True)
            contents[key] += array.tobytes()
            dtypes[key] = np.dtype((array.dtype, array.shape[1:]))
    return {key: np.frombuffer(content, dtypes[key]) for key, content in contents.items()}
