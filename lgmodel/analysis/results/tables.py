"""Estimates as a table, for a terminal or a notebook."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

from lgmodel.analysis.statistics.estimates import Estimate

_WIDTHS = {"value": 12, "error": 12, "exact": 12, "pull": 8, "tau_int": 9}


class Table(NamedTuple):
    estimates: Mapping[str, Estimate]
    has_times: bool
    notes: Sequence[str]
    warnings: Sequence[str]

    def remarks(self) -> list[str]:
        return [*self.notes, *(f"warning: {warning}" for warning in self.warnings)]

    def text(self) -> str:
        first = max([8, *map(len, self.estimates)])
        columns = self._columns()
        rows = [("", columns), *self._rows()]
        widths = [max(_WIDTHS[c], *(1 + len(cells[k]) for _, cells in rows)) for k, c in enumerate(columns)]
        lines = [name.ljust(first) + "".join(map(str.rjust, cells, widths)) for name, cells in rows]
        return "\n".join([*(lines if self.estimates else []), *self.remarks()])

    def html(self) -> str:
        head = "".join(f"<th>{column}</th>" for column in ["", *self._columns()])
        body = "".join(
            f"<tr><th><code>{escape(name)}</code></th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
            for name, cells in self._rows()
        )
        table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>" if body else ""
        remarks = "".join(f"<p><code>{escape(remark)}</code></p>" for remark in self.remarks())
        # These classes, and `code`, keep a notebook from taking `$` for mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{remarks}</div>'

    def _columns(self) -> list[str]:
        is_compared = any(each.exact is not None for each in self.estimates.values())
        hidden = {"exact": not is_compared, "pull": not is_compared, "tau_int": not self.has_times}
        return [column for column in _WIDTHS if not hidden.get(column)]

    def _rows(self) -> list[tuple[str, list[str]]]:
        columns = self._columns()
        return [(name, [_cell(c, each) for c in columns]) for name, each in self.estimates.items()]


def _cell(column: str, estimate: Estimate) -> str:
    x = getattr(estimate, column)
    if x is None or not math.isfinite(x):
        return "-"
    if column in ("pull", "tau_int"):
        return f"{x:+.1f}" if column == "pull" else f"{x:.2f}"
    # A number goes on at least to its error's second digit.
    last = math.floor(math.log10(estimate.error)) - 1 if 0 < estimate.error < math.inf else math.inf
    if x and not 1e-5 <= abs(x) < 1e9:
        return f"{x:.{min(max(2, math.floor(math.log10(abs(x))) - last), 16)}e}"
    return f"{x:.{min(max(3 if abs(x) >= 1e3 else 6, -last), 16)}f}"
