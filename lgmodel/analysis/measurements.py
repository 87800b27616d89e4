"""Estimates by name, from an ensemble's series."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lgmodel.analysis import alarms, export, freezing, short_chains
from lgmodel.analysis.autocorrelation import has_histories
from lgmodel.analysis.derived import Derivation, Withheld, linearise
from lgmodel.analysis.estimators import estimate_from, estimate_of, is_lost_in_noise, samples_of, values_of
from lgmodel.analysis.kinds import distance_of, is_ratio, static_sides
from lgmodel.analysis.observables import Series
from lgmodel.analysis.plateau import plateau_of
from lgmodel.analysis.statistics import Estimate, compared, with_larger_error, with_time, withheld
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
    chose_smearing: bool = False  # whether those steps come from the data
    widening: float = 1.0  # of the errors, where ensembles share their noise


class Measurements(Mapping[str, Estimate]):
    """A mapping from names to each `Estimate`, from `Ensemble.measure`, `Ensemble.measure_potential` or `combine`.

    It prints as a table, in a notebook too.

    Attributes:
        warnings: why an estimate is withheld, and the reasons to distrust the others.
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
        widening, repeats = alarms.of_repeats(series["digest"]) if "digest" in series else (1.0, [])
        of_all = [*self._remarks.warnings, *alarms.of_weights(series.get("log_weights")), *repeats]
        self._is_void = any(alarms.WITHHELD in warning for warning in of_all)
        for_repeats = widening * self._remarks.widening
        for_length, self._length_notes = short_chains.widening(chain, settings.slowest_time)
        self._widening, self._has_repeats = for_repeats * for_length, for_repeats > 1
        self._kinds = dict(self._remarks.kinds)
        self._causes: dict[str, str] = {}  # for which single estimates are withheld
        self._find_plateaus()
        self._estimates = {name: self._estimate(name) for name in names}
        self._listed = [name for name in self._estimates if name not in self._remarks.unlisted]
        self.warnings = tuple(dict.fromkeys([*of_all, *self._alarms()]))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of formats 1 and 2 lack what is withheld, so it is found again."""
        Measurements.__init__(
            self, *(state[key] for key in ("_estimates", "_series", "_chain", "_settings", "_remarks"))
        )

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

        The error is that of the function's linearisation, or of its curvature where that is larger. It has an exact
        value if all that it reads have one, and is withheld if one of them is.

        Args:
            function: it takes a mapping from the names to numbers, and returns one real number. Its slopes are found
                numerically, so it may use `math`, numpy or a fit.
        """
        try:
            found = linearise(function, self._estimates, self._listed, self._samples, self._chain)
        except Withheld:
            return withheld()
        linear = estimate_from(found.samples, None, self._series, self._chain)
        error = self._widening * max(math.hypot(linear.error, found.unseen), found.bend)
        return with_time(compared(found.value, error, found.exact), linear.tau_int)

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
        """A `pyerrors.Obs` for each estimate that is not withheld, with the chains as replicas.

        Args:
            name: of the ensemble. The default follows from the configurations, so that other runs are independent.
        """
        if self._is_void or self._has_repeats or math.isnan(self._widening):
            causes = " ".join([*self.warnings, *self._length_notes])
            raise ValueError(f"pyerrors would give errors that are too small: {causes}")
        name = name or f"lgmodel-{hashlib.sha256(self._series['digest'].tobytes()).hexdigest()[:12]}"
        samples = {key: self._samples(key) for key in self if key not in self._causes}
        return export.pyerrors_observables(samples, self._chain, name)

    def _kind(self, name: str) -> str:
        return self._kinds.get(name, name)

    def _samples(self, name: str) -> np.ndarray:
        return samples_of(self._kind(name), self._series, self._settings)

    def _values(self, name: str) -> np.ndarray | None:
        return values_of(self._kind(name), self._series, self._settings)

    def _table(self) -> Table:
        smearing = self._remarks.smearing
        notes = [f"the spatial links had {smearing[1]} stout steps of ρ = {smearing[0]:g}"] if smearing else []
        chosen = [self._kinds[name] for name, kind in self._remarks.kinds.items() if distance_of(kind)]
        if times := ", ".join(str(sides[1]) for sides in map(static_sides, chosen) if sides):
            notes.append(f"from r = 1 on, the potential is read at t = {times}")
        notes += [*self._remarks.notes, *self._length_notes]
        return Table(self, has_histories(self._chain), notes, self.warnings)

    def _find_plateaus(self) -> None:
        """A potential that names no time gets one from the data. Ensembles that are combined share it."""
        for name, kind in self._remarks.kinds.items():
            if (r := distance_of(kind)) is not None:
                t, cause = plateau_of(r, self._series, self._chain, self._settings)
                self._kinds[name] = f"V({r},{t})"
                self._causes |= {name: cause} if cause else {}

    def _estimate(self, name: str) -> Estimate:
        kind, series, chain = self._kind(name), self._series, self._chain
        estimate = estimate_of(kind, series, chain, self._settings)
        if is_ratio(kind) and is_lost_in_noise(kind, series, chain):
            self._causes.setdefault(name, "one of its loops is lost in noise. Measure more configurations")
        if kind == "chi_top" and alarms.is_off(estimate) and len(chain) > 1:
            cause = freezing.in_two_dimensions(series["Q"], chain, self._settings)
            self._causes |= {name: cause} if cause else {}
        if self._is_void or name in self._causes:
            return withheld(estimate.exact)
        return with_larger_error(estimate, self._widening)

    def _alarms(self) -> Iterator[str]:
        for name in () if self._is_void else self:
            kind = self._kind(name)
            if name in self._causes:
                yield f"{name} is withheld: {self._causes[name]}."
            # The potential speaks for its many loops.
            elif is_ratio(kind) or not static_sides(kind):
                yield from alarms.of_estimate(name, kind, self[name], self._samples(name), self._settings)
