"""`pvi study`."""

from argparse import Namespace

from pvi_dolfinx.cli.arguments import by_name, run_options
from pvi_dolfinx.cli.terminal import note, show
from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.problem.files import load_problem
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.runs.studies.results import Row
from pvi_dolfinx.runs.studies.study import study


def run(args: Namespace) -> int:
    """Run the study, print its table, and return the exit status. Collective."""
    define = by_name("--set", args.set)
    sweep = by_name("--sweep", args.sweep)
    for name in define.keys() & sweep.keys():
        raise InputError(f"{name} has both --set and --sweep. Keep one.")

    def variant(**values: float) -> ObstacleProblem:
        return load_problem(args.problem, define={**define, **values})

    problem = variant(**{name: values[0] for name, values in sweep.items()})
    if not args.mesh and "mesh" not in problem.defaults:
        raise InputError(f"{args.problem}: mesh: none is given. Pass --mesh with one or more.")

    def report(row: Row) -> None:
        outcome = f"failed: {row['failure']}" if "failure" in row else f"{row['seconds']:.1f} s"
        adapted = f", adapted to {row['adapt']:g}" if "adapt" in row else ""
        note(f"{row['method']} on {row['mesh']}{adapted}: {outcome}")

    options = run_options(args, problem.defaults)
    result = study(
        variant if sweep else problem,
        options.pop("mesh") or [problem.defaults["mesh"]],
        options.pop("method") or ("p1", "hmm"),
        fit=bool(options.pop("fit")),
        sweep=sweep or None,
        integrals=args.integrate,
        indicators=args.indicators,
        out=args.out,
        title=f"{'Sweep' if sweep else 'Convergence study'} of {args.problem}",
        callback=report,
        **options,
    )
    show(result.json() if args.json else str(result))
    return max((2 if isinstance(error, InputError) else 1 for error in result.failures), default=0)
