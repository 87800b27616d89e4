"""Measure files of configurations. Several are combined by the DerSimonian-Laird method."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from lgmodel._progress import show_progress
from lgmodel.analysis.combination import combine
from lgmodel.cli import options, output
from lgmodel.io.atomic import check_writable
from lgmodel.io.formats import READABLE


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="+", help=READABLE)
    parser.add_argument("--plot", type=Path, help="draw the loops and P(Q) into this .png, .pdf or .svg")
    options.add_force(parser)
    options.add_file_facts(parser)
    options.add_observables(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    if args.plot:
        # matplotlib is slow to import.
        from lgmodel import plots

        args.plot = args.plot.expanduser()
        plots.check_format(args.plot)
        check_writable(args.plot, args.force)
    parts = []
    with show_progress("measuring", len(args.files), True) as advance:
        for file in args.files:
            ensemble = options.load_file(file, args)
            parts.append(ensemble.measure(args.observables))
            advance(1)
    results = combine(parts)
    heading = (
        output.heading(ensemble) if len(parts) == 1 else f"{len(parts)} files, the last of {output.heading(ensemble)}"
    )
    output.show(heading, results, args.json)
    if args.plot:
        plots.save(plots.plot(results, heading), args.plot)
