"""The command line's grammar."""

import argparse
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from pvi_dolfinx import __version__
from pvi_dolfinx.cli.terminal import is_first_rank
from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.support.options import options_in

if TYPE_CHECKING:
    from _typeshed import SupportsWrite

_MESH = (
    "a file, or FAMILY:N: triangular, cartesian, hexagonal, kershaw, unstructured, voronoi, refined"
)
_METHOD = "p1, p1-lumped, cr, hmm, p2, hho, or module:Class for your own"


class _CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def print_help(self, file: "SupportsWrite[str] | None" = None) -> None:
        if is_first_rank():
            super().print_help(file)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Return the command and its flags. Raise InputError if they do not parse."""
    parser = _CommandParser(prog="pvi", description="Parabolic obstacle problems with FEniCSx.")
    parser.add_argument("--version", action="version", version=f"pvi_dolfinx {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    _solve(command("solve", "solve a problem"))
    _study(command("study", "compare methods on a sequence of meshes or time steps"))

    add = command("paper", "reproduce the tables and figures of the paper").add_argument
    add("--meshes", metavar="DIR", help="a folder with the benchmark's .typ2 files")
    add("--out", metavar="DIR", default="paper", help="where to write (default: paper)")

    add = command("mesh", "check, describe, draw or convert a mesh").add_argument
    add("mesh", metavar="MESH", help=_MESH)
    add("--dim", type=int, choices=(1, 2, 3), default=2, help="of a family's unit box (default: 2)")
    add(
        "--cracks",
        nargs="*",
        metavar="TAG",
        help="cut the mesh open along these faces; with no tag, keep duplicate vertices apart",
    )
    add("--facet-tags", metavar="FILE", help="the second of meshio's pair of XDMF files")
    add("--output", metavar="FILE", help=".vtu, .vtk, .msh, .xdmf, .typ2, .off, .obj or .ele")
    add("--plot", metavar="FILE", help="a picture: .png, .pdf or .svg")
    add("--json", action="store_true", help="print the statistics as JSON")

    add = command("show", "print a built-in problem file to start from").add_argument
    add("name", metavar="NAME", nargs="?", help="without it, list them")
    command("doctor", "check the installation")

    # argparse takes a value such as -0.5,0 for an option unless it is joined on with "=".
    words = list(argv)
    for i in reversed(range(1, len(words))):
        if words[i - 1] in ("--probe", "--dt", "--integrate") and re.match(r"-(?!-|h$)", words[i]):
            words[i - 1 : i + 1] = ["=".join(words[i - 1 : i + 1])]
    return parser.parse_args(words)


def _solve(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--mesh", help=_MESH)
    add("--method", help=f"{_METHOD} (default: hmm)")
    add(
        "--flux",
        action="append",
        default=[],
        metavar="WHERE",
        help="report the final flux through these faces, which may lie inside (repeatable)",
    )
    _shared_flags(parser, steps=None)
    add("--steady-tolerance", type=float, metavar="TOL", help="stop at a steady state")
    add(
        "--adapt", type=float, metavar="TOL", help="choose meshes and steps for this relative error"
    )
    add("--derivatives", action="store_true", help="add second derivatives and u_t at the probes")
    add(
        "--output",
        action="append",
        default=[],
        metavar="FILE",
        help=".pvd, .xdmf or .bp series; .vtu last step; .csv history (repeatable)",
    )
    add("--output-every", type=int, default=1, metavar="N", help="write every N-th step")
    add("--output-times", type=_numbers, metavar="T1,T2,...", help="write at these times only")
    add(
        "--plot",
        action="append",
        default=[],
        metavar="FILE",
        help="u and the contact set: .png, .pdf or .svg, or a .gif animation",
    )
    add("--plot-history", metavar="FILE", help="integrals, probes, contact and cost against time")
    add("--plot-free-boundary", metavar="FILE", help="the free boundary through time")
    add("--checkpoint", metavar="FILE", help="save the run at intervals, and when it is stopped")
    add("--checkpoint-every", type=int, metavar="N", help="the interval, in steps")
    add("--resume", metavar="FILE", help="go on from a checkpoint")


def _study(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--mesh", nargs="+", action="extend", help=f"from coarse to fine; each {_MESH}")
    add("--method", nargs="+", action="extend", metavar="NAME", help=f"{_METHOD} (default: p1 hmm)")
    _shared_flags(parser, steps="+")
    add(
        "--sweep",
        action="append",
        default=[],
        type=_sweep,
        metavar="NAME=V1,V2,...",
        help="repeat the study for these values of a name in [define]",
    )
    add("--adapt", type=float, nargs="+", metavar="TOL", help="add adaptive runs for these errors")
    add("--indicators", action="store_true", help="add C_D, S_D, W_D and the theorem's norms")
    add("--out", metavar="DIR", help="write tables, plots and report.html there")


def _shared_flags(parser: argparse.ArgumentParser, steps: str | None) -> None:
    """Add the flags that both `solve` and `study` have. `steps` is the `nargs` of --steps."""
    add = parser.add_argument
    pace = parser.add_mutually_exclusive_group().add_argument
    add("problem", metavar="PROBLEM", help="a TOML file, or oscillating-circle, tent or ball")
    add("--fit", action="store_true", default=None, help="map a mesh file onto the problem's box")
    pace("--steps", type=int, nargs=steps, metavar="N", help="the number of equal steps")
    pace("--dt", metavar="FORMULA_IN_h", help='the longest step, such as "h^2"')
    pace("--tolerance", type=float, metavar="TOL", help="choose steps for this local error")
    add(
        "--set",
        action="append",
        default=[],
        type=_assignment,
        metavar="NAME=VALUE",
        help="a new number or formula for a name in [define] (repeatable)",
    )
    add(
        "--probe",
        action="append",
        dest="probes",
        type=_numbers,
        metavar="X[,Y[,Z]]",
        help="report u there",
    )
    add(
        "--integrate",
        action="append",
        default=[],
        metavar="FORMULA",
        help='report its integral at the end, such as "ux^2 + uy^2" (repeatable)',
    )
    add("--max-cells", type=int, metavar="N", help="for --adapt (default: 1000000; 300000 in 3D)")
    add("--solver", help="snes (default) or monotone")
    add(
        "--no-predictor",
        action="store_false",
        dest="predictor",
        default=None,
        help="let SNES VI do all the work",
    )
    add(
        "--estimate",
        action="store_true",
        default=None,
        help="bound the relative energy error, and write its indicators",
    )
    add("--advection", help="auto (default), centred, upwind or fitted")
    add("--time-scheme", help="euler (default) or bdf2")
    add("--time-points", type=int, metavar="N", help="Gauss points for the source (default: 2)")
    add("--petsc", action="append", default=[], metavar="NAME[=VALUE]", help="a PETSc option")
    add("--json", action="store_true", help="print the result as JSON")


def run_options(args: argparse.Namespace, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that the flags set, with PETSc options added to the problem file's."""
    options = options_in(vars(args))
    if args.petsc:
        given = {name: value or None for name, _, value in (o.partition("=") for o in args.petsc)}
        options["petsc_options"] = {**defaults.get("petsc_options", {}), **given}
    return options


def by_name[T](flag: str, assignments: Sequence[tuple[str, T]]) -> dict[str, T]:
    """Return the values of a repeatable NAME=VALUE flag by name, refusing a repeated name."""
    result: dict[str, T] = {}
    for name, value in assignments:
        if name in result:
            raise InputError(f"{flag}: {name} is given twice. Keep one.")
        result[name] = value
    return result


def _assignment(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(f"'{text}' is not NAME=VALUE, as in sigma=0.2")
    return name, value


def _sweep(text: str) -> tuple[str, list[float]]:
    name, values = _assignment(text)
    return name, _numbers(values)


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.replace("−", "-").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not numbers with commas between") from None
