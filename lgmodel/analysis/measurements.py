"""Estimates by name, from an ensemble's series."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lgmodel.analysis import alarms, export
from lgmodel.analysis.autocorrelation import has_histories
from lgmodel.analysis.derived import Derivation, linearise
from lgmodel.analysis.estimators import estimate_from, estimate_of, samples_of, values_of
from lgmodel.analysis.kinds import is_ratio, static_sides
from lgmodel.analysis.observables import Series
from lgmodel.analysis.statistics import Estimate, as_far_as_reliable, compared, with_time
from lgmodel.analysis.tables import Table
from lgmodel.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Remarks(NamedTuple):
    """What the series do not tell."""

    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    unlisted: Sequence[str] = ()  # estimates that are given only to those who name them
    streams: Sequence[tuple[int, np.ndarray]] = ()  # of noise: each seed, with the numbers of its chains
    kinds: Mapping[str, str] = {}  # by name. Any other name is its own kind.
    smearing: tuple[float, int] | None = None  # for a potential, ρ and the steps


class Measurements(Mapping[str, Estimate]):
    """A mapping from names to each `Estimate`, from `Ensemble.measure`, `Ensemble.measure_potential` or `combine`.

    It prints as a table, in a notebook too.

    Attributes:
        warnings: the reasons to distrust the estimates.
    """

    def __init__(
        self,
        names: Iterable[str],
        series: Series,
        chain: np.ndarray,
        settings: Settings,
        remarks: Remarks | None = None,
    ) -> None:
        self._series, self._chain, self._settings, self._remarks = series, chain, settings, remarks or Remarks()
        self._estimates = {name: estimate_of(self._kind(name), series, chain, settings) for name in names}
        self._listed = [name for name in self._estimates if name not in self._remarks.unlisted]
        self.warnings = tuple(dict.fromkeys(self._alarms()))

    def __getitem__(self, name: str) -> Estimate:
        return self._estimates[name]

    def __contains__(self, name: object) -> bool:
        return name in self._listed

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed)

    def __len__(self) -> int:
        return len(self._listed)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def derive(self, function: Derivation) -> Estimate:
        """A function of the means, whose error keeps their correlations, the autocorrelation and the weights.

        The error is that of the function's linearisation. It has an exact value if all that it reads have one.

        Args:
            function: it takes a mapping from the names to numbers, and returns one real number. Its slopes are found
                numerically, so it may use `math`, numpy or a fit.
        """
        value, exact, slopes = linearise(function, self._estimates, self._listed)
        terms = {name: slope * self._samples(name) for name, slope in slopes.items()}
        linear = estimate_from(sum(terms.values(), np.zeros(len(self._chain))), None, self._series, self._chain)
        # Where the charge never changed, the error of χ_top comes from the exact P(Q).
        unseen = [slopes[name] * self[name].error for name in terms if not np.ptp(terms[name])]
        estimate = with_time(compared(value, math.hypot(linear.error, *unseen), exact), linear.tau_int)
        return as_far_as_reliable(estimate, self._series.get("log_weights"))

    def plot(self, names: Sequence[str] | str | None = None) -> "Figure":
        """A matplotlib figure that suits the data.

        Its first row has the loops, P(Q), the Polyakov loop, the potential and the weights, as far as there are any.
        Below come the distributions and, for chains, the histories and the autocorrelation.

        Args:
            names: the observables for the lower part. The default is at most four.
        """
        # matplotlib is slow to import.
        from lgmodel.plots.measurements import plot_measurements

        return plot_measurements(self, names=[names] if isinstance(names, str) else names)

    def to_pandas(self, *, per_configuration: bool = False) -> Any:
        """A `pandas.DataFrame` with a row for each estimate: `value`, `error`, `exact`, `pull` and `tau_int`.

        Args:
            per_configuration: give a row for each configuration instead, by `chain` and `draw`. The columns are the
                observables that are plain means, not reweighted, and any `log_weights`.
        """
        if not per_configuration:
            return export.frame_of_estimates(self)
        columns = {name: self._values(name) for name in self} | {"log_weights": self._series.get("log_weights")}
        return export.frame_of_series({name: x for name, x in columns.items() if x is not None}, self._chain)

    def to_pyerrors(self, name: str | None = None) -> dict[str, Any]:
        """A `pyerrors.Obs` for each estimate, with the chains as replicas.

        Args:
            name: of the ensemble. The default follows from the configurations, so that other runs are independent.
        """
        if alarm := alarms.of_weights(self._series.get("log_weights")):
            raise ValueError(f"pyerrors would give errors that are too small: {alarm[0]}")
        name = name or f"lgmodel-{hashlib.sha256(self._series['digest'].tobytes()).hexdigest()[:12]}"
        return export.pyerrors_observables({key: self._samples(key) for key in self}, self._chain, name)

    def _kind(self, name: str) -> str:
        return self._remarks.kinds.get(name, name)

    def _samples(self, name: str) -> np.ndarray:
        return samples_of(self._kind(name), self._series, self._settings)

    def _values(self, name: str) -> np.ndarray | None:
        return values_of(self._kind(name), self._series, self._settings)

    def _table(self) -> Table:
        smearing = self._remarks.smearing
        notes = [f"the spatial links had {smearing[1]} stout steps of ρ = {smearing[0]:g}"] if smearing else []
        return Table(self, has_histories(self._chain), [*notes, *self._remarks.notes], self.warnings)

    def _alarms(self) -> Iterator[str]:
        series, chain, settings = self._series, self._chain, self._settings
        yield from self._remarks.warnings
        yield from alarms.of_weights(series.get("log_weights"))
        kinds = {name: self._kind(name) for name in self}
        for name, kind in kinds.items():
            # The potential speaks for its many loops.
            if is_ratio(kind) or not static_sides(kind):
                yield from alarms.of_estimate(name, kind, self[name], self._samples(name), chain, settings)
        yield from alarms.of_charges(series["Q"], chain, settings) if "chi_top" in kinds.values() else ()
        yield from alarms.of_repeats(series["digest"]) if "digest" in series else ()
