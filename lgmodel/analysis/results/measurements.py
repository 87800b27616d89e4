"""`Measurements`, as the user sees an `Evaluation`."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from lgmodel.analysis.results import export
from lgmodel.analysis.results.combination import combined
from lgmodel.analysis.results.evaluation import Evaluation
from lgmodel.analysis.statistics.derived import Derivation, Linearised, Withheld, linearise
from lgmodel.analysis.statistics.estimates import ArrayEstimate, Estimate, compared, withheld

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Measurements(Mapping[str, Estimate]):
    """A mapping from names to each `Estimate`, from `Ensemble.measure`, its relatives or `combine`.

    It prints as a table, in a notebook too. That has a row for each entry of an array, such as "C[3]".

    Attributes:
        warnings: why an estimate is withheld, and the reasons to distrust the others.
    """

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation, self.warnings = evaluation, evaluation.warnings

    def __getitem__(self, name: str) -> Estimate:
        return self._evaluation.estimate_of(name)

    def __contains__(self, name: object) -> bool:
        return name in self._evaluation.names

    def __iter__(self) -> Iterator[str]:
        return iter(self._evaluation.names)

    def __len__(self) -> int:
        return len(self._evaluation.names)

    def __repr__(self) -> str:
        return self._evaluation.table().text()

    def _repr_html_(self) -> str:
        return self._evaluation.table().html()

    def derive(self, function: Derivation) -> Estimate:
        """A function of the means, whose error keeps their correlations, the autocorrelation and the weights.

        The error is that of the function's linearisation, or of its curvature where that is larger. It has an exact
        value if all that it reads have one, and is withheld if one of them is.

        Args:
            function: it takes a mapping from the names to numbers and arrays, and returns one real number or an
                array `[T]`. Its slopes are found numerically, so it may use `math`, numpy or a fit. Where an array
                has NaN, that entry is withheld.
        """
        known = self._evaluation

        def estimate(found: Linearised | None) -> Estimate:
            if found is None:
                return withheld()
            linear = known.draws.mean(found.samples)
            error = known.widening * max(math.hypot(linear.error, found.constant_error), found.curvature_error)
            return compared(found.value, error, found.exact, linear.tau_int)

        try:
            found = linearise(function, known.estimates, known.names, known.arrays, known.samples, known.draws.chain)
        except Withheld:
            return withheld()
        return ArrayEstimate(list(map(estimate, found))) if isinstance(found, list) else estimate(found)

    def plot(self, names: Sequence[str] | str | None = None) -> "Figure":
        """A matplotlib figure that suits the data.

        Its first row has the loops, P(Q), the Polyakov loop, the potential, arrays, effective masses and the weights,
        as far as there are any. Below come the distributions and, for chains, the histories and the
        autocorrelation.

        Args:
            names: the observables for the lower part. The default is at most four.
        """
        # matplotlib is slow to import.
        from lgmodel.analysis.results.plots.measurements import plot_measurements

        return plot_measurements(self._evaluation, names=[names] if isinstance(names, str) else names)

    def to_pandas(self, *, per_configuration: bool = False) -> Any:
        """A `pandas.DataFrame` with a row for each number or entry: `value`, `error`, `exact`, `pull` and `tau_int`.

        Args:
            per_configuration: give a row for each configuration instead, by `chain` and `draw`. The columns are the
                observables that are plain means, not reweighted, and any `log_weights`.
        """
        known = self._evaluation
        if not per_configuration:
            return export.frame_of_estimates({name: known.estimates[name] for name in known.listed})
        columns = {name: known.values(name) for name in known.listed} | {"log_weights": known.draws.log_weights}
        return export.frame_of_series({name: x for name, x in columns.items() if x is not None}, known.draws.chain)

    def to_pyerrors(self, name: str | None = None) -> dict[str, Any]:
        """A `pyerrors.Obs` for each estimate that is not withheld, and a `Corr` for an array. Chains are replicas.

        Args:
            name: the ensemble's name in pyerrors. The default follows from the configurations, so that other runs
                count as independent.
        """
        known = self._evaluation
        if known.is_void or known.has_repeats or math.isnan(known.widening):
            causes = " ".join([*self.warnings, *known.length_notes])
            raise ValueError(f"pyerrors would give errors that are too small: {causes}")
        name = name or f"lgmodel-{hashlib.sha256(known.draws.series['digest'].tobytes()).hexdigest()[:12]}"
        samples = {key: known.samples(key) for key in known.listed if key not in known.causes}
        found = export.pyerrors_observables(samples, known.draws.chain, name)
        found |= {
            key: export.pyerrors_correlator([found[entry] for entry in each]) for key, each in known.arrays.items()
        }
        return {key: found[key] for key in self if key in found}


def evaluation_of(measurements: Measurements) -> Evaluation:
    """What lies behind the results, for the rest of lgmodel. Users get no such attribute."""
    return measurements._evaluation


def combine(measurements: Iterable[Measurements]) -> Measurements:
    """The DerSimonian-Laird mean of `measure()` results, as over independently trained models.

    Its error grows where they scatter by more than their own errors allow. Results of one configuration each,
    which have no errors, count as one Markov chain in the order given. What is given twice counts once,
    but a configuration may follow itself, as after a rejected proposal.

    Weighted ensembles are pooled instead, since all their weights have the same mean.
    """
    parts = list(measurements)
    if not parts or not all(isinstance(part, Measurements) for part in parts):
        raise TypeError("combine takes the results of `Ensemble.measure`, one or more")
    return parts[0] if len(parts) == 1 else Measurements(combined([part._evaluation for part in parts]))
