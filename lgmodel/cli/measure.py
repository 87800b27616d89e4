"""Measure files of configurations. Several are combined by the DerSimonian-Laird method."""

from argparse import ArgumentParser, Namespace

from lgmodel._progress import show_progress
from lgmodel.analysis.combination import combine
from lgmodel.cli import options, output
from lgmodel.io.formats import READABLE


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="+", help=READABLE)
    options.add_plot(parser, "the loops and P(Q)")
    options.add_force(parser)
    options.add_file_facts(parser)
    options.add_observables(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    plot, parts = options.plot_file(args), []
    with show_progress("measuring", len(args.files), True) as advance:
        for file in args.files:
            ensemble = options.load_file(file, args)
            parts.append(ensemble.measure(args.observables))
            advance(1)
    results, heading = combine(parts), output.heading(ensemble, len(parts))
    output.show(heading, results, args.json)
    if plot:
        from lgmodel import plots

        plots.save(plots.plot(results, heading), plot)
