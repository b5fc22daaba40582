"""Studies: methods × meshes or methods × time steps, for one problem or over a parameter."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from pvi_dolfinx.exceptions import InputError, PviError, positive, unknown
from pvi_dolfinx.mesh.load import doubled
from pvi_dolfinx.methods import method_named
from pvi_dolfinx.output.paths import PathLike, check_apart, writable
from pvi_dolfinx.problem.files import load_problem
from pvi_dolfinx.problem.form import FormProblem, needs_gradient_discretisation
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.runs.studies.results import Row, Study, add_rates, column_for, saved_files
from pvi_dolfinx.runs.studies.runner import Method, Runner, is_of_higher_order, warn
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.callbacks import user_code
from pvi_dolfinx.support.communicators import lasting, on_root

__all__ = ["Study", "study"]

ProblemSource = ObstacleProblem | PathLike | Callable[..., ObstacleProblem]
_OF_ADAPTING = ("adapt", "max_cells")


def study(
    problem: ProblemSource,
    meshes: Sequence[Any],
    methods: Sequence[str | Method] = ("p1", "hmm"),
    *,
    steps: int | Sequence[int] | None = None,
    adapt: float | Sequence[float] | None = None,
    fit: bool = False,
    sweep: Mapping[str, Sequence[float | str]] | None = None,
    probes: npt.ArrayLike | None = None,
    integrals: Sequence[Any] = (),
    indicators: bool = False,
    out: PathLike | None = None,
    title: str = "Convergence study",
    comm: MPI.Comm = MPI.COMM_WORLD,
    callback: Callable[[Row], object] | None = None,
    **options: Any,
) -> Study:
    """Run every method on every mesh, or on one mesh with several numbers of steps. Collective.

    With no exact solution the reference is a finer run. For time steps it is the same method with
    four times the most steps. For meshes it is P2 on the last mesh, with the time steps of a mesh
    twice as fine. If a method is itself of higher order, it is P2 on the last family with twice
    its counts; where that is no family, the last rows have no errors. A sweep on a single level
    makes no such run. Adaptive runs are measured from P2, adapted to a quarter of the least
    tolerance.

    Args:
        problem: The problem, or its file. Families fill its `box`, and meshes take its file's fit,
            grading, cracks and facet_tags. For a sweep it may be a function that makes the problem
            from the parameter, given by keyword.
        meshes: Anything that `load_mesh` takes, from coarse to fine.
        methods: Classes, or names such as "hmm" and "module:Class".
        steps: The number of steps, or a list of them to refine time alone.
        adapt: Tolerances, for each of which every method also runs adaptively from the first mesh;
            by default, the file's. A single mesh then gets no uniform run.
        fit: Map mesh files onto the problem's box.
        sweep: One name in `define` with its values, such as `{"sigma": [0.1, 0.2]}`.
        probes: Points at which each row reports the final u; by default, the file's.
        integrals: Data for `integrate`, which each row reports as `integral_1` and so on.
        indicators: Add the quantities of `theory.indicators`.
        out: A folder for `Study.save`.
        title: The heading of the report.
        comm: The ranks.
        callback: Called with each row as it is done.
        **options: The options of `march`, such as `dt="h^2"`.
    """
    meshes = list(meshes) if isinstance(meshes, list | tuple) else [meshes]
    named = [methods] if isinstance(methods, str | type) else methods
    classes = [each if isinstance(each, type) else method_named(each, comm) for each in named]
    counts = list(steps) if isinstance(steps, Sequence) else [steps]
    if not meshes or not classes or not counts or min(len(meshes), len(counts)) > 1:
        raise InputError("a study takes methods with meshes, or with steps on one mesh. Vary one.")
    if fit and all(map(doubled, meshes)):
        warn("fit is ignored: every mesh is a family, which fills the box anyway. Drop it.")
    if out is not None:
        writable(comm, Path(out, "report.html"))
    parameter, variants = _variants(problem, sweep, comm)
    inputs = [file for _, variant in variants for file in variant.input_files]
    if out is not None:  # A mesh's side files are known only later, so `save` checks again.
        named_meshes = [mesh for mesh in meshes if isinstance(mesh, str | os.PathLike)]
        check_apart(comm, saved_files(out), [*inputs, *named_meshes])
    if indicators and "exact" not in variants[0][1].fields:
        warn("indicators: S_D, W_D and the theorem's norms are left out. They need `exact`.")
    of_file = variants[0][1].defaults
    given = {"steps": steps, "adapt": adapt, "fit": fit or None, "probes": probes, **options}
    tolerances = _tolerances(of_file.get("adapt") if adapt is None else adapt)
    if tolerances and len(counts) > 1:
        raise InputError("adapt: a study of time steps keeps its mesh. Drop one of the two.")
    max_cells = (options.pop("max_cells", None) or of_file.get("max_cells")) if tolerances else None
    integrals = [integrals] if isinstance(integrals, str) else integrals
    result = Study(title, "dt" if len(counts) > 1 else "h", "", [], [], parameter)
    for label, variant in variants:
        runner = Runner(
            _uniform(variant),
            sources=meshes,
            counts=counts,
            tolerances=tolerances,
            max_cells=max_cells,
            fit=fit,
            comm=comm,
            options=options,
            probes=probes,
            integrals=integrals,
            indicators=indicators,
            compare=parameter is None or max(len(meshes), len(counts), len(tolerances)) > 1,
            higher_order=any(map(is_of_higher_order, classes)),
        )
        for method, levels in product(classes, runner.series()):
            for level in levels:
                row = {**label, "method": method.name, "mesh": runner.mesh_name(level.mesh)}
                if level.adapt:
                    row["adapt"] = level.adapt
                try:
                    row |= runner.run(method, level)
                except PviError as error:
                    row["failure"] = str(error)
                    result.failures.append(error.with_traceback(None))
                result.rows.append(row)
                if callback:
                    with user_code(lasting(comm)):
                        callback(row)
            size = runner.spacing if levels[0].adapt else itemgetter(result.variable)
            add_rates(result.rows[-len(levels) :], size)
    given |= {f"integral_{i}": formula for i, formula in enumerate(integrals, start=1)}
    origin = runner.origin(given, sweep or {})
    inputs += runner.mesh_files()
    result = replace(result, reference=runner.reference(), origin=origin, input_files=inputs)
    if out is not None:
        on_root(comm, lambda: result.save(out))
    return result


def _variants(
    source: ProblemSource, sweep: Mapping[str, Sequence[float | str]] | None, comm: MPI.Comm
) -> tuple[str | None, list[tuple[Row, ObstacleProblem]]]:
    """Return the name of the parameter's column, and each problem with its entry in it."""

    def make(**define: float | str) -> ObstacleProblem:
        if isinstance(source, str | os.PathLike):
            return load_problem(source, define=define, comm=comm)
        if callable(source):
            with user_code(lasting(comm)):
                return source(**define)
        if isinstance(source, FormProblem):
            raise needs_gradient_discretisation("study", "Solve it on each mesh in a loop.")
        if not isinstance(source, ObstacleProblem):
            raise InputError(f"{source!r:.60} is no problem. Give an ObstacleProblem or its file.")
        for name in define.keys() - source.define.keys():
            raise unknown("name in [define]", name, source.define)
        if define and source.defaults:
            raise InputError(
                "sweep: a problem that was read from a file has its box and times worked out "
                "already, and they may depend on the parameter. Give the file's path in its place."
            )
        return replace(source, define={**source.define, **define}) if define else source

    if sweep is None:
        return None, [({}, make())]
    try:
        [(name, given)] = sweep.items()
        values = [v if isinstance(v, str) else float(v) for v in given]
    except (AttributeError, TypeError, ValueError):
        values = []
    if not values or isinstance(given, str):
        raise InputError(f"sweep: {sweep!r:.60} will not do. Give one name with a list of values.")
    column = column_for(name)
    return column, [({column: value}, make(**{name: value})) for value in values]


def _uniform(problem: ObstacleProblem) -> ObstacleProblem:
    """Return the problem without its file's settings for adapting, which only some runs use."""
    kept = {key: value for key, value in problem.defaults.items() if key not in _OF_ADAPTING}
    return problem if len(kept) == len(problem.defaults) else replace(problem, defaults=kept)


def _tolerances(adapt: Any) -> list[float]:
    given = [] if adapt is None else list(adapt) if np.ndim(adapt) else [adapt]
    return [positive("adapt", tolerance) for tolerance in given]
