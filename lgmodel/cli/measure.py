"""Measure files of configurations. Several are combined by the DerSimonian-Laird method."""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Callable

from lgmodel.analysis.results.measurements import Measurements, combine
from lgmodel.cli import options, output
from lgmodel.ensembles.ensemble import Ensemble
from lgmodel.io.formats import READABLE
from lgmodel.support.progress import show_progress


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="+", help=READABLE)
    options.add_plot(parser, "the results")
    options.add_force(parser)
    options.add_file_facts(parser)
    options.add_observables(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    report(args, lambda ensemble: ensemble.measure(args.observables))


def report(args: Namespace, measure: Callable[[Ensemble], Measurements]) -> None:
    plot = options.plot_file(args)
    paths = list(map(os.path.abspath, args.files))
    parts = {}
    with show_progress("files", len(args.files), len(args.files) > 1) as advance:
        for file, path in zip(args.files, paths, strict=True):
            # A file that is named twice gives the same results, and so is not taken for a rejected proposal.
            if path not in parts:
                ensemble = options.load_file(file, args)
                try:
                    parts[path] = measure(ensemble)
                except FloatingPointError as error:
                    raise FloatingPointError(f"{file}: {error}") from None
            advance(1)
    results = combine(parts[path] for path in paths)
    heading = output.heading(ensemble, len(paths))
    output.show(heading, results, args.json)
    if plot:
        options.save_plot(results.plot(), heading, plot)
