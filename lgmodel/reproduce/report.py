"""Writing a study's figures and tables, and one page that holds them all."""

import base64
import json
import warnings
from html import escape
from pathlib import Path

import torch

import lgkernels
from lgmodel.analysis.results import plots
from lgmodel.reproduce import figures, tables
from lgmodel.reproduce.study import Scope, Study
from lgmodel.reproduce.tables import Row
from lgmodel.support.atomic import check_writable, replacing

_FIGURES = {
    2: (
        figures.forward_and_backward,
        "The reverse SDE of one U(2) model at β = 2 on 16×16, against the analytic forward process. No Metropolis "
        "test corrects it, so the residuals show the network's errors. They include a small bias of the method, which "
        "undoes a heat kernel where the forward noise is a wrapped Gaussian.",
    ),
    3: (
        figures.against_beta,
        "U(2) on 16×16, from models trained at β = 2. Open squares are the entries of the paper's Table I.",
    ),
    4: (
        figures.acceptance,
        "The acceptance of one U(2) model. Left: the paper's last 16 levels, from an equilibrated start. "
        "Right: the default schedule, whose step size falls with β and the volume.",
    ),
    5: (figures.charge_histories, "The topological charge of one chain on 16×16."),
}
_TABLES = {1: ("Table I", "U2"), 2: ("Table II", "SU2")}
_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<title>lgmodel reproduce</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
img { width: 100%; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.1rem 0.8rem; text-align: right; }
thead, tbody { border-bottom: 1px solid #999; }
.off { color: #b00; font-weight: bold; }
</style>"""


def reproduce(folder: Path, scope: Scope, device: torch.device) -> list[str]:
    """Run the study, write its files into `folder`, and return a line of results for each table."""
    study = Study(folder, scope, device)
    page = folder / "report.html"
    check_writable(page)
    sections, lines = [], []
    for number, (title, group) in _TABLES.items():
        rows = tables.table(study, group)
        _write(folder / f"table{number}.csv", tables.as_csv(rows))
        _write(folder / f"table{number}.json", json.dumps([row._asdict() for row in rows], indent=2))
        ours, theirs = tables.summary([r.pull for r in rows]), tables.summary([r.paper_pull for r in rows])
        lines.append(f"{title}, {group}: {len(rows)} pulls, ours {ours}; the paper's {theirs}")
        sections.append(f"<h2>{title}: {group[:-1]}(2)</h2>\n{_table(rows)}")
    for number, (draw, caption) in _FIGURES.items():
        path = folder / f"figure{number}.png"
        with warnings.catch_warnings():
            # Figure 4 is there to show the acceptance collapse.
            warnings.filterwarnings("ignore", "only .* of the Metropolis proposals")
            plots.save(draw(study), path)
        image = (
            f'<img alt="Figure {number}" src="data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}">'
        )
        sections.append(f"<h2>Figure {number}</h2>\n{image}\n<p>{escape(caption)}</p>")
    _write(page, "\n".join([_HEAD, _introduction(study, lines), *sections, "</html>\n"]))
    return lines


def _introduction(study: Study, lines: list[str]) -> str:
    scope = study.scope
    errors = [study.model(group, k).history[-1]["force_error"] for group in ("U2", "SU2") for k in range(scope.models)]
    counts = ", ".join(f"{n:,} at L = {extent}" for extent, n in scope.configurations)
    method = (
        f"lgkernels {lgkernels.__version__}, seed {scope.seed}. For each group, {scope.models} models of "
        f"{scope.hidden} hidden channels were trained on one HMC ensemble of {scope.training_configurations:,} "
        f"configurations at β = 2 on 16×16. At t = 0.001 their scores lie {min(errors):.1%} to {max(errors):.1%} from "
        f"the Wilson force. MAALA with the {scope.schedule} schedule drew the configurations: over all models, "
        f"{counts}. The models' results are combined by the DerSimonian–Laird method. A pull is the distance from the "
        "exact value on that lattice, in units of the error, and is marked above 4."
    )
    return (
        "<h1>Equivariant diffusion models for U(2) and SU(2): ours, the paper's and exact</h1>\n"
        "<p>The paper is G. Aarts et al., <i>Generalizable Equivariant Diffusion Models for Non-Abelian Lattice Gauge "
        "Theory</i>, arXiv:2601.19552 (CC BY). Its numbers here are those of its two tables.</p>\n"
        f"<p>{escape(method)}</p>\n<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"
    )


def _table(rows: list[Row]) -> str:
    def pull(value: float) -> str:
        return f'<td class="off">{value:+.1f}</td>' if abs(value) > 4 else f"<td>{value:+.1f}</td>"

    header = "".join(f"<th>{name}</th>" for name in ("β", "L", "", "ours", "pull", "paper", "pull", "exact"))
    blocks: dict[tuple[int, int], list[str]] = {}
    for r in rows:
        blocks.setdefault((r.beta, r.L), []).append(
            f"<tr><td>{r.beta}</td><td>{r.L}</td><td>{r.observable}</td>"
            f"<td>{tables.with_error(r.value, r.error)}</td>{pull(r.pull)}"
            f"<td>{tables.with_error(r.paper_value, r.paper_error, 1)}</td>{pull(r.paper_pull)}"
            f"<td>{r.exact:.6f}</td></tr>"
        )
    bodies = "\n".join(f"<tbody>{''.join(block)}</tbody>" for block in blocks.values())
    return f"<table>\n<thead><tr>{header}</tr></thead>\n{bodies}\n</table>"


def _write(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())
