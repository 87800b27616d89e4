"""Train, sample and measure, and write the paper's figures and tables. The same command continues a stopped run."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from lgmodel.cli import options
from lgmodel.support import checks


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--out", required=True, type=Path, help="the folder to write")
    parser.add_argument("--quick", action="store_true", help="everything at low statistics, in minutes")
    parser.add_argument("--hidden", type=int, default=4, help="hidden channels (default: 4; the paper has 16)")
    parser.add_argument("--schedule", default="fast", choices=["fast", "paper"], help="default: fast")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    options.add_device(parser)


def run(args: Namespace) -> None:
    # matplotlib is slow to import.
    from lgmodel.reproduce import report, study

    hidden = checks.integer("hidden", args.hidden)
    seed = checks.seed(args.seed)
    scope = replace(study.QUICK if args.quick else study.Scope(), hidden=hidden, seed=seed, schedule=args.schedule)
    folder = args.out.expanduser()
    print(*report.reproduce(folder, scope, checks.device(args.device)), f"wrote {folder / 'report.html'}", sep="\n")
