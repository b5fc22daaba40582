"""`pvi show`."""

from argparse import Namespace

from pvi_dolfinx.cli.terminal import show
from pvi_dolfinx.exceptions import unknown
from pvi_dolfinx.problem.builtin import built_in


def run(args: Namespace) -> None:
    files = built_in()
    if args.name and args.name.lower() not in files:
        raise unknown("built-in problem", args.name, files)
    show(files[args.name.lower()].read_text("utf-8").rstrip() if args.name else "\n".join(files))
