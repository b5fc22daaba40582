"""`pvi study`."""

from argparse import Namespace
from typing import Any

from pvi_dolfinx.cli.arguments import march_options
from pvi_dolfinx.cli.terminal import note, show
from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.problem.files import load_problem
from pvi_dolfinx.runs.study import study


def run(args: Namespace) -> int:
    problem = load_problem(args.problem)
    if not args.mesh and "mesh" not in problem.defaults:
        raise InputError(f"{args.problem}: mesh: none is given. Pass --mesh with one or more.")

    def report(row: dict[str, Any]) -> None:
        outcome = f"failed: {row['failure']}" if "failure" in row else f"{row['seconds']:.1f} s"
        note(f"{row['method']} on {row['mesh']}: {outcome}")

    result = study(
        problem,
        args.mesh or [problem.defaults["mesh"]],
        args.method or ("p1", "hmm"),
        fit=args.fit or bool(problem.defaults.get("fit")),
        indicators=args.indicators,
        out=args.out,
        title=f"Convergence study of {args.problem}",
        callback=report,
        **march_options(args, problem.defaults),
    )
    show(result.json() if args.json else str(result))
    return max((2 if isinstance(error, InputError) else 1 for error in result.failures), default=0)
