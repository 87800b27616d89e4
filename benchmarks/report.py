"""Turn saved benchmark results into tables. With --docs, put them and two charts into docs/performance.md."""

import argparse
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

DOCS = Path(__file__).parents[1] / "docs"
OURS = "cpu", "triton"
ARITHMETIC, BANDWIDTH = "peak arithmetic", "memory bandwidth"
# As the benchmarks and as the chart name them.
PEERS = {name: name for name in ("torch.linalg", "sun-diffusion", "yang-mills", "MILC")}
PEERS |= {"`torch.linalg.matrix_exp`": "torch.linalg", "compiled reference": "torch.compile of plain torch"}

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
        peak = max(1 / other["yardsticks"]["multiply_add"] for other in infos if other["device"] == info["device"])
        subject = Path(each["fullname"].split("::")[0]).stem.removeprefix("test_")
        records.setdefault(subject, []).append(info | {"peak": peak})
    return records


def limit_of(record: Record) -> tuple[float, str] | None:
    """The share of the tighter limit that it reaches, and the limit's name."""
    computing, copying = record["multiply_adds"] / record["peak"], record["yardsticks"].get("copy", 0)
    least, name = max((computing, ARITHMETIC), (copying, BANDWIDTH))
    return (least / record["seconds"], name) if least else None


def rows(records: list[Record]) -> Iterator[Row]:
    for ours in (record for record in records if record["contender"] in OURS):
        speedups = {
            rival["contender"].removesuffix(", GPU"): rival["seconds"] / ours["seconds"]
            for rival in records
            if (rival["work"], rival["device"]) == (ours["work"], ours["device"]) and rival is not ours
        }
        # A benchmark that is there for its figure alone needs no row.
        if speedups or limit_of(ours) or "figures" not in ours:
            yield Row(
                ours["work"] + ", Triton" * (ours["contender"] == "triton"), ours["seconds"], limit_of(ours), speedups
            )


def rounded(number: float) -> str:
    """Two or three significant digits, with no exponent."""
    return f"{float(f'{number:.3g}'):,.0f}" if number >= 10 else f"{number:.1f}"


def duration(seconds: float) -> str:
    scale, unit = next((pair for pair in [(1, "s"), (1e-3, "ms")] if seconds >= pair[0]), (1e-6, "µs"))
    return f"{rounded(seconds / scale)} {unit}"


def table(header: list[str], lines: Iterable[list[str]]) -> str:
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [header, ["---"] * len(header), *lines])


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


def tables(records: dict[str, list[Record]]) -> dict[str, str]:
    found = {subject: (limits if subject == "machine" else timings)(each) for subject, each in records.items()}
    # The manual describes this release alone, so the comparison with the first has a table of its own.
    others = [record for subject, each in records.items() if subject != "release" for record in each]
    found["figures"] = figures(others)
    if "release" in records:
        found["release"] = figures(records["release"])
    return found


def chart(records: dict[str, list[Record]], path: Path) -> None:
    # `make gpu-check` makes its tables without matplotlib.
    from matplotlib.figure import Figure

    shown = [row for subject in ("steps", "ops") for row in rows(records[subject]) if "reference" in row.speedups]
    shown = [row for row in shown if row.limit and "backward" not in row.work]
    figure = Figure(figsize=(9, 1 + 0.24 * len(shown)), layout="constrained")
    faster, share = figure.subplots(1, 2, sharey=True)
    names, speedups = [row.work.replace("`", "") for row in shown], [row.speedups["reference"] for row in shown]
    faster.bar_label(faster.barh(names, speedups, color="C0"), [f"{rounded(x)}×" for x in speedups], padding=3)
    faster.set(xscale="log", xlim=(1, 3 * max(speedups)), xlabel="times faster than the reference")
    for name, colour in (ARITHMETIC, "C1"), (BANDWIDTH, "C2"):
        bound = {at: 100 * row.limit[0] for at, row in enumerate(shown) if row.limit and row.limit[1] == name}
        share.bar_label(
            share.barh(list(bound), list(bound.values()), color=colour, label=name), fmt="{:.0f}%", padding=3
        )
    share.set(xlim=(0, 115), xlabel="speed, in % of the tighter limit", ylim=(len(shown) - 0.4, -0.6))
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    for axes in faster, share:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def beside_peers(records: list[Record]) -> dict[str, list[tuple[str, float]]]:
    """For each other code: the work that both do, and how many times as fast ours is."""
    found: dict[str, list[tuple[str, float]]] = {}
    for row in rows(records):
        for peer in row.speedups.keys() & PEERS:
            found.setdefault(PEERS[peer], []).append((row.work, row.speedups[peer]))
    for figure in (figure for each in records for figure in each.get("figures", [])):
        work, _, peer = figure["what"].rpartition(" over ")
        if peer in PEERS:
            found.setdefault(PEERS[peer], []).append((work.rstrip(","), figure["value"]))
    return found


def chart_of_peers(records: list[Record], path: Path) -> None:
    from matplotlib.figure import Figure

    peers, names = beside_peers(records), []
    figure = Figure(figsize=(9, 1 + 0.26 * sum(map(len, peers.values()))), layout="constrained")
    axes = figure.subplots()
    for peer, shown in peers.items():
        works, ratios = zip(*shown, strict=True)
        bars = axes.barh(range(len(names), len(names) + len(shown)), ratios, label=peer)
        axes.bar_label(bars, [f"{rounded(ratio)}×" for ratio in ratios], padding=3)
        names += [work.replace("`", "") for work in works]
    axes.set(xscale="log", xlim=(1, 1000), xlabel="times faster than the other code", ylim=(len(names), -1))
    axes.set_yticks(range(len(names)), names)
    figure.legend(loc="outside upper center", ncols=len(peers), frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def update_docs(records: dict[str, list[Record]]) -> None:
    page, found = DOCS / "performance.md", tables(records)
    text = page.read_text(encoding="utf-8")
    marked = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
    if missing := [name for _, name, _ in marked.findall(text) if name not in found]:
        raise SystemExit(f"the results have nothing on {', '.join(missing)}: save a run of all benchmarks")
    page.write_text(marked.sub(lambda match: f"{match[1]}\n{found[match[2]]}\n{match[3]}", text), encoding="utf-8")
    chart(records, DOCS / "images" / "performance.png")
    if beside_peers(everything := [record for each in records.values() for record in each]):
        chart_of_peers(everything, DOCS / "images" / "peers.png")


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
