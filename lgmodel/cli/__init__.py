"""The `lgmodel` command. Results go to standard output, and all else to standard error."""

import argparse
import io
import logging
import sys
from collections.abc import Sequence
from typing import NoReturn

import lgkernels
from lgmodel.cli import convert, doctor, exact, flow, measure, mesons, potential, reproduce, sample, train
from lgmodel.support import memory
from lgmodel.support.ranks import take_own_gpu


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def make_parser() -> argparse.ArgumentParser:
    """The commands and their options. The manual's reference is made from this too."""
    # Abbreviations would stop working when a later option shares their letters.
    parser = _Parser(prog="lgmodel", description="Sample lattice gauge fields.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=lgkernels.__version__)
    commands = parser.add_subparsers(required=True, metavar="command")
    for module in sample, train, measure, potential, flow, mesons, exact, convert, reproduce, doctor:
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in sys.stdout, sys.stderr:
        # A batch job's locale may have no σ.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    options = make_parser().parse_args(arguments)

    notices = logging.getLogger("lgkernels")
    handler = logging.StreamHandler()
    notices.setLevel(logging.INFO)
    notices.addHandler(handler)
    try:
        with memory.explained("free some, or work on less at once"):
            if "device" in options and options.device in (None, "cuda"):
                take_own_gpu()
            return options.run(options) or 0
    except (ValueError, OSError, MemoryError, FloatingPointError) as error:
        print("lgmodel:", *str(error).splitlines(), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("lgmodel: interrupted", file=sys.stderr)
        return 130
    finally:
        notices.removeHandler(handler)
