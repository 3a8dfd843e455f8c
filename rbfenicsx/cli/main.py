"""The command's arguments, and its way of reporting errors."""

import argparse
import os
import sys
from collections.abc import Sequence

from rbfenicsx._version import __version__
from rbfenicsx.cli.check import check
from rbfenicsx.cli.evaluate import evaluate_table
from rbfenicsx.errors import Error
from rbfenicsx.online.model import load


def _info(options: argparse.Namespace) -> int:
    model = load(options.model)
    columns = map(model.parameters._label, range(model.parameters.size))
    print(f"{model}\n  columns of a table: {'; '.join(columns)}")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("rbfenicsx", description="Use saved reduced models.")
    parser.add_argument("--version", action="version", version=f"rbfenicsx {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    info = commands.add_parser("info", help="describe a model file")
    info.add_argument("model", metavar="MODEL")
    info.set_defaults(run=_info)

    table = commands.add_parser("eval", help="write outputs and bounds for a table of parameters")
    table.add_argument("model", metavar="MODEL")
    table.add_argument("table", metavar="TABLE", help="a CSV file with a header, or - for stdin")
    table.add_argument("-o", "--output", metavar="FILE", help="write here, not to stdout")
    table.add_argument("--size", type=int, help="use only this many basis vectors")
    table.add_argument("--extrapolate", action="store_true", help="allow values out of range")
    table.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the table's decimal mark, . or ,"
    )
    table.add_argument("--encoding", help="the table's encoding, if it is not Unicode")
    table.set_defaults(run=evaluate_table)

    stack = commands.add_parser("check", help="report the installed stack, and try mpiexec")
    stack.set_defaults(run=lambda _: check())
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0, 1 after an error, or 2 for wrong usage."""
    options = _parser().parse_args(arguments)
    try:
        return options.run(options)
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough; keep Python from complaining at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (Error, OSError) as error:
        print(f"rbfenicsx: {error}", file=sys.stderr)
        return 1
