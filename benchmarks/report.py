"""Turn saved benchmark results into tables. With --docs, put them and a chart into docs/performance.md."""

import argparse
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

DOCS = Path(__file__).parents[1] / "docs"
OURS = "cpu", "triton"
ARITHMETIC, BANDWIDTH = "peak arithmetic", "memory bandwidth"
CHARTED = ["expm", "logm", "transport", "wilson_force", "stout_layer", "gradient_flow", "bilinear_conv", "WilsonDirac"]
CHARTED += ["10 leapfrog steps", "a heatbath sweep", "a Langevin step, 16 channels", "a training step"]

Record = dict[str, Any]


class Row(NamedTuple):
    work: str
    seconds: float
    limit: tuple[float, str] | None
    speedups: dict[str, float]  # by rival


def read(path: Path) -> dict[str, list[Record]]:
    """By the subject of each benchmark's file. Each record gains the highest peak that the run saw on its device."""
    results, records = json.loads(path.read_bytes())["benchmarks"], {}
    infos = [each["extra_info"] for each in results]
    for each, info in zip(results, infos, strict=True):
        peak = max(other["peak"] for other in infos if other["device"] == info["device"])
        subject = Path(each["fullname"].split("::")[0]).stem.removeprefix("test_")
        records.setdefault(subject, []).append(info | {"peak": peak})
    return records


def limit_of(record: Record) -> tuple[float, str] | None:
    """The share of the tighter limit that it reaches, and the limit's name."""
    computing, copying = record["multiply_adds"] / record["peak"], record["copy"]
    least, name = max((computing, ARITHMETIC), (copying, BANDWIDTH))
    return (least / record["seconds"], name) if least else None


def rows(records: list[Record]) -> Iterator[Row]:
    for ours in (record for record in records if record["contender"] in OURS):
        speedups = {
            rival["contender"]: rival["seconds"] / ours["seconds"]
            for rival in records
            if (rival["work"], rival["device"]) == (ours["work"], ours["device"]) and rival is not ours
        }
        # A benchmark that is there for its figure alone needs no row.
        if speedups or limit_of(ours) or "figures" not in ours:
            work = ours["work"] + ", Triton" * (ours["contender"] == "triton" and "group" not in ours["setting"])
            yield Row(work, ours["seconds"], limit_of(ours), speedups)


def rounded(number: float) -> str:
    """Two or three significant digits, with no exponent."""
    return f"{float(f'{number:.3g}'):,.0f}" if number >= 10 else f"{number:.1f}"


def duration(seconds: float) -> str:
    scale, unit = next((pair for pair in [(1, "s"), (1e-3, "ms")] if seconds >= pair[0]), (1e-6, "µs"))
    return f"{rounded(seconds / scale)} {unit}"


def table(header: list[str], lines: Iterable[list[str]]) -> str:
    body = list(lines)
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [header, ["---"] * len(header), *body]) if body else ""


def timings(records: list[Record]) -> str:
    def cells(row: Row) -> list[str]:
        limit = "{:.0%} of {}".format(*row.limit) if row.limit else ""
        speedups = ", ".join(f"{rival} {rounded(ratio)}×" for rival, ratio in row.speedups.items())
        return [row.work, duration(row.seconds), limit, speedups]

    return table(["work", "time", "speed", "faster than"], map(cells, rows(records)))


def limits(records: list[Record]) -> str:
    def cells(record: Record) -> list[str]:
        if record["moved"]:
            rate = record["moved"] / record["seconds"]
            return [f"{BANDWIDTH}, beyond the cache", record["device"], f"{rounded(rate / 1e9)} GB/s"]
        return [ARITHMETIC, record["device"], f"{rounded(record['peak'] / 1e9)}·10⁹ multiply-adds/s"]

    return table(["limit", "device", "rate"], map(cells, records))


def figures(records: list[Record]) -> str:
    found = (figure for record in records for figure in record.get("figures", []))
    return table(["work", "measured"], ([each["what"], each["form"].format(each["value"])] for each in found))


def batch_name(record: Record) -> str:
    group, size, lattice = (record["setting"][name] for name in ("group", "batch", "lattice"))
    lattices = f"{size} lattice{'s' * (size > 1)} of {lattice.replace('x', '×')}"
    return f"{group[:-1]}({group[-1]}), {lattices}" + ", GPU" * (record["device"] != "cpu")


def by_batch(records: list[Record]) -> dict[str, dict[str, Row]]:
    """lgbench's rows by their batch and their work."""
    batches: dict[str, list[Record]] = {}
    for record in records:
        batches.setdefault(batch_name(record), []).append(record)
    return {batch: {row.work: row for row in rows(each)} for batch, each in batches.items()}


def suite(records: list[Record]) -> str:
    """A row has an op's forward and backward pass on every batch."""

    def cell(row: Row | None) -> str:
        speedups = (f"({rounded(ratio)}×)" for ratio in row.speedups.values()) if row else ()
        return " ".join([duration(row.seconds), *speedups]) if row else ""

    batches = by_batch(records)
    works = dict.fromkeys(work.replace(", backward", "") for each in batches.values() for work in each)
    passes = [(each, suffix) for each in batches.values() for suffix in ("", ", backward")]
    lines = ([work, *(cell(each.get(work + suffix)) for each, suffix in passes)] for work in works)
    return table(["work", *(name for batch in batches for name in (batch, "backward"))], lines)


def tables(records: dict[str, list[Record]]) -> dict[str, str]:
    special = {"machine": limits, "suite": suite}
    return {
        subject: special[subject](each)
        if subject in special
        else "\n".join(filter(None, [timings(each), figures(each)]))
        for subject, each in records.items()
    }


def chart(records: list[Record], path: Path) -> None:
    # `make gpu-check` makes its tables without matplotlib.
    from matplotlib.figure import Figure

    batches = by_batch(records)
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    for axes, (batch, found) in zip(figure.subplots(1, len(batches), sharey=True), batches.items(), strict=True):
        ratios = [found[work].speedups["reference"] for work in CHARTED]
        axes.bar_label(axes.barh(CHARTED, ratios), [f"{rounded(ratio)}×" for ratio in ratios], padding=3)
        axes.set(xscale="log", xlim=(1, 3000), ylim=(len(CHARTED) - 0.4, -0.6), title=batch)
        axes.set_xticks([1, 10, 100, 1000], ["1", "10", "100", "1,000"])
        axes.set_xlabel("times as fast as plain torch, on one core")
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def update_docs(records: dict[str, list[Record]]) -> None:
    page, found = DOCS / "performance.md", tables(records)
    text = page.read_text(encoding="utf-8")
    marked = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
    if missing := [name for _, name, _ in marked.findall(text) if name not in found]:
        raise SystemExit(f"the results have nothing on {', '.join(missing)}: save a run of all benchmarks")
    page.write_text(marked.sub(lambda match: f"{match[1]}\n{found[match[2]]}\n{match[3]}", text), encoding="utf-8")
    chart([each for each in records["suite"] if each["device"] == "cpu"], DOCS / "images" / "performance.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="from `make bench-save`, or pytest's --benchmark-json")
    parser.add_argument("--docs", action="store_true")
    args = parser.parse_args()
    if not args.results.exists():
        parser.error(f"there are no results at {args.results}: run `make bench-save` first")
    if args.docs:
        update_docs(read(args.results))
    else:
        print(*tables(read(args.results)).values(), sep="\n")


if __name__ == "__main__":
    main()
