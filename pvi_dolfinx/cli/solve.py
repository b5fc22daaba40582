"""`pvi solve`."""

import json
import math
from argparse import Namespace
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import numpy.typing as npt

from pvi_dolfinx.analysis.answers import boundary_flux, integrand, integrate
from pvi_dolfinx.analysis.norms import errors
from pvi_dolfinx.analysis.probes import Probes
from pvi_dolfinx.cli.arguments import by_name, run_options
from pvi_dolfinx.cli.terminal import listing, note, progress_bar, show
from pvi_dolfinx.exceptions import InputError, naming
from pvi_dolfinx.methods import GradientDiscretisation, method_named
from pvi_dolfinx.models.gradient.step import gradient_step
from pvi_dolfinx.models.step import Step
from pvi_dolfinx.output.figures.pictures import STILLS, FreeBoundaryPlot, plot
from pvi_dolfinx.output.paths import writable
from pvi_dolfinx.problem.files import load_problem
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.runs.recorder import check_files
from pvi_dolfinx.runs.settings import mesh_of, resolve
from pvi_dolfinx.runs.solve import Solution, reported_estimate, run_to_end
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.stepping.settings import Settings


def run(args: Namespace) -> None:
    """Solve, write the files, and print the result. Collective."""
    began = perf_counter()
    problem = load_problem(args.problem, define=by_name("--set", args.set))
    pictures = [writable(MPI.COMM_WORLD, name, (*STILLS, ".gif")) for name in args.plot]
    stills = [path for path in pictures if path.suffix.lower() in STILLS]
    in_time = {"--plot-history": args.plot_history, "--plot-free-boundary": args.plot_free_boundary}
    charts = {
        flag: writable(MPI.COMM_WORLD, name, STILLS) for flag, name in in_time.items() if name
    }
    with naming(args.problem):
        output = [*map(Path, args.output), *(p for p in pictures if p not in stills)]
        settings = resolve(problem, **run_options(args, problem.defaults) | {"output": output})
        if args.method is None and ":" in str(settings.method):
            raise InputError(
                "method: a problem file may not import code. If you trust that module, pass "
                f"--method {settings.method}."
            )
        method = method_named(settings.method)
        if not settings.mesh:
            raise InputError('mesh: none is given. Add mesh = "hexagonal:40", or pass --mesh.')
        if args.derivatives and not settings.probes:
            raise InputError("--derivatives: there is no probe. Add --probe, or drop the flag.")
        if charts and settings.end is None:
            raise InputError(f"{min(charts)}: the problem is steady. Drop it, or add a final_time.")
        integrands = {formula: integrand(problem, formula) for formula in args.integrate}
        written = [*args.output, *args.plot, *filter(None, in_time.values())]
        check_files(MPI.COMM_WORLD, written, [*problem.input_files, settings.mesh], settings)
        mesh = mesh_of(settings, problem.box)
        check_files(mesh.comm, written, mesh.input_files, settings)  # now with its side files
        D = method(mesh)
        fronts = FreeBoundaryPlot(mesh.comm, mesh.dim) if args.plot_free_boundary else None
        solution = _solve(problem, D, settings, fronts)
        result = _result(solution, settings.solver, perf_counter() - began)
        result |= _adaptation(solution, settings)
        result |= _derivatives(solution, settings.probes, args.derivatives)
        if integrands:
            result["integrals"] = {text: integrate(solution, f) for text, f in integrands.items()}
        if args.flux:
            result["fluxes"] = {where: boundary_flux(solution, where) for where in args.flux}
    for path in stills:
        plot(solution, path)
    if args.plot_history:
        plot(solution, args.plot_history, history=True)
    if fronts:
        if fronts.is_empty:  # The run was finished when it resumed.
            fronts.add(solution)
        fronts.draw(charts["--plot-free-boundary"])
    show(json.dumps(result) if args.json else _summary(result, written))


def _solve(
    problem: ObstacleProblem,
    D: GradientDiscretisation,
    settings: Settings,
    fronts: FreeBoundaryPlot | None,
) -> Solution:
    try:
        with progress_bar() as report:

            def progress(step: Step) -> None:
                share = step.t / settings.end if settings.end else 1
                report(share, f"step {step.index}, t = {step.t:.4g}")
                if fronts:
                    fronts.add(step)

            return run_to_end(problem, D, settings, progress)
    except (KeyboardInterrupt, SystemExit):
        if settings.checkpoint:
            note(f"stopped; to go on, add --resume {settings.checkpoint}")
        raise


def _result(solution: Solution, solver: str, seconds: float) -> dict[str, Any]:
    D = solution.method
    history = solution.history
    solved = history["step"] > 0
    stepping = min(float(history["seconds"].sum()), seconds)
    result = {
        "method": D.name,
        "solver": solver,
        "ranks": D.mesh.comm.size,
        "cells": D.mesh.cell_count,
        "unknowns": D.unknowns,
        "h": D.mesh.h,
        "steps": solution.index,
        "time": solution.t,
        "iterations": history["linear_solves"][solved].astype(int).tolist(),
        "newton_iterations": history["newton_iterations"][solved].astype(int).tolist(),
        "integral": solution.integral,
        "contact_measure": solution.contact_measure,
        "boundary_contact_measure": solution.boundary_contact_measure,
        "reaction": solution.reaction,
        "stored": float(history["stored"][-1]),
        "liquid_measure": float(history["liquid_measure"][-1]),
        "imbalance": float(np.nanmax([0.0, *history["imbalance"]])),
        "kkt": float(history["kkt"].max()),
        "probes": [
            float(column[-1]) for name, column in history.items() if name.startswith("probe_")
        ],
        "seconds": {"setup": seconds - stepping, "steps": stepping},
    }
    result |= reported_estimate(solution)
    return result | ({"errors": errors(solution)} if "exact" in solution.problem.fields else {})


def _adaptation(solution: Solution, settings: Settings) -> dict[str, Any]:
    if not settings.adapt or solution.estimate is None:
        return {}
    mesh = solution.method.mesh
    summary = {
        "tolerance": settings.adapt,
        "met": solution.estimate <= settings.adapt,
        "most_cells": int(np.nanmax([mesh.cell_count, *solution.history["cells"]])),
        "max_cells": settings.cell_limit(mesh.dim),
    }
    return {"adapt": summary}


def _derivatives(solution: Solution, points: npt.ArrayLike | None, higher: bool) -> dict[str, Any]:
    """Gradients at the probes; with `higher`, Hessians and u_t too."""
    if points is None:
        return {"probe_gradients": []}
    step = gradient_step(solution, "probe")
    probes = Probes(step, points)
    result = {"probe_gradients": probes.derivatives(step, 1).tolist()}
    if higher:
        result["probe_hessians"] = probes.derivatives(step, 2).tolist()
        rates = probes.time_derivative(step).tolist()
        result["probe_u_t"] = [None if math.isnan(rate) else rate for rate in rates]
    return result


def _written(value: float | list[Any] | None) -> str:
    """A number, or nested lists of them; the one entry of a list in 1D stands alone."""
    if not isinstance(value, list):
        return "none" if value is None else f"{value:.8g}"
    return _written(value[0]) if len(value) == 1 else f"({', '.join(map(_written, value))})"


def _estimate(r: dict[str, Any]) -> str:
    if r["estimate"] is None:
        return "none: the error may be as large as u. Refine the mesh, or take shorter steps"
    what = "the relative energy error of ∇u" + (" over space and time" if r["time"] else "")
    if r["guaranteed"]:
        return f"{r['estimate']:.3e}, a guaranteed bound on {what}"
    return f"{r['estimate']:.3e} for {what}; not guaranteed, as {r['estimate_caveat']}"


def _adapted(summary: dict[str, Any]) -> str:
    text = "{tolerance:g} is {}met, with up to {most_cells} cells of the {max_cells} allowed"
    return text.format("" if summary["met"] else "not ", **summary)


def _summary(r: dict[str, Any], files: list[str]) -> str:
    lines = {
        "method": f"{r['method']} with {r['solver']}, on {r['ranks']} rank(s)",
        "mesh": f"{r['cells']} cells, {r['unknowns']} unknowns, h = {r['h']:.4g}",
        "steps": (f"{r['steps']} to t = {r['time']:g}" if r["time"] else "steady")
        + f", {sum(r['iterations'])} linear solves, complementarity {r['kkt']:.1e}"
        + f", imbalance {r['imbalance']:.1e}",
        "integral of u": f"{r['integral']:.8g}",
        "contact measure": f"{r['contact_measure']:.8g}"
        + (
            f", and {length:.8g} on the boundary"
            if (length := r["boundary_contact_measure"])
            else ""
        ),
        "stored": f"{r['stored']:.8g}"
        * (bool(r["time"]) and not math.isclose(r["stored"], r["integral"])),
        "liquid measure": f"{r['liquid_measure']:.8g}" * bool(r["liquid_measure"]),
        **{f"integral of {text}": _written(v) for text, v in r.get("integrals", {}).items()},
        **{f"flux through {where}": _written(v) for where, v in r.get("fluxes", {}).items()},
        "probes": ", ".join(map(_written, r["probes"])),
        "their gradients": ", ".join(map(_written, r["probe_gradients"])),
        "their Hessians": ", ".join(map(_written, r.get("probe_hessians", []))),
        "their u_t": ", ".join(map(_written, r.get("probe_u_t", []))),
        "errors": ", ".join(f"{name} {value:.3e}" for name, value in r.get("errors", {}).items()),
        "estimate": _estimate(r) if "estimate" in r else "",
        "adapt": _adapted(r["adapt"]) if "adapt" in r else "",
        "seconds": "{setup:.2f} set-up and output, {steps:.2f} steps".format(**r["seconds"]),
        "wrote": ", ".join(files),
    }
    return listing({name: text for name, text in lines.items() if text})
