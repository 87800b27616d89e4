"""Write a file's configurations in another format."""

from argparse import ArgumentParser, Namespace

from lgmodel.cli import options
from lgmodel.io.formats import READABLE, WRITABLE


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", help=READABLE)
    parser.add_argument("target", metavar="OUT", help="ends in .h5, .npy, .nersc, .ildg or .milc")
    parser.add_argument(
        "--format", type=str.lower, choices=WRITABLE, help="the format of OUT, if it has another suffix"
    )
    options.add_force(parser)
    options.add_file_facts(parser)


def run(args: Namespace) -> None:
    paths = options.load_file(args.source, args).save(args.target, format=args.format, force=args.force)
    print(f"wrote {paths[0]}" + (f" to {paths[-1]}" if len(paths) > 1 else ""))
