"""What `--benchmark-compare` lacks: it refuses no unlike run, and knows no yardstick."""

from collections.abc import Iterator
from typing import Any, NoReturn

import pytest

from lgmodel.support.comparison import differences

_TIMES = "min", "max", "mean", "stddev", "median", "iqr"


def full_name(item: pytest.Item) -> str:
    """pytest's own name holds the path of the installation, so it would match no run from another environment."""
    return f"{item.path.parent.name}/{item.path.name}::{item.name}"


def refuse(reason: object) -> NoReturn:
    pytest.exit(str(reason), pytest.ExitCode.USAGE_ERROR)


class Comparison:
    """One benchmark's records in the saved runs."""

    def __init__(self, request: pytest.FixtureRequest, setting: dict[str, Any]) -> None:
        session: Any = request.config.pluginmanager.get_plugin("pytest-benchmark")
        self._name, self._runs = full_name(request.node), session.compared_mapping
        self._checks = [check for check in session.compare_fail or () if check.field == "min"]
        if problem := next(self._problems(session, request.session.items, setting), None):
            # Otherwise the plugin would warn that nothing was timed.
            request.getfixturevalue("benchmark").skipped = True
            refuse(problem)

    def _problems(self, session: Any, items: list[pytest.Item], setting: dict[str, Any]) -> Iterator[str]:
        if session.compare and not self._runs:
            yield f"there is no such saved run in {session.storage}: save one with --benchmark-save=NAME"
        for path, run in self._runs.items():
            # The first benchmark decides, since `leave_out` empties the records.
            if not session.benchmarks and not any(full_name(item) in run for item in items):
                yield f"{path} has none of these benchmarks: name another run in --benchmark-compare="
            saved = run[self._name]["extra_info"].get("setting", {}) if self._name in run else setting
            if found := "; ".join(differences(saved, setting)):
                yield f"{path} cannot be compared with this run: {found}"

    @property
    def _records(self) -> list[dict[str, Any]]:
        return [run[self._name] for run in self._runs.values() if self._name in run]

    def is_slower(self, seconds: float, yardstick: float) -> bool:
        """Whether this shortest time, beside the yardstick's, would fail `--benchmark-compare-fail`."""
        saved = (each["stats"]["min"] * yardstick / each["extra_info"]["yardstick"] for each in self._records)
        return any(check.fails({"min": seconds}, {"min": before}) for before in saved for check in self._checks)

    def scale_to(self, yardstick: float) -> None:
        """Give pytest-benchmark the saved times as they would be now, when the yardstick takes so many seconds."""
        for record in self._records:
            stats, factor = record["stats"], yardstick / record["extra_info"]["yardstick"]
            record["stats"] = stats | {name: stats[name] * factor for name in _TIMES} | {"ops": stats["ops"] / factor}

    def leave_out(self) -> None:
        for run in self._runs.values():
            run.pop(self._name, None)
