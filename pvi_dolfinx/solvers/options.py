"""PETSc options that are in force only while one of our solvers runs, and its linear solver."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from pvi_dolfinx.exceptions import InputError, PviWarning
from pvi_dolfinx.solvers.linear.complementarity import Operator
from pvi_dolfinx.stack import MPI, PETSc

_VIEWER = re.compile(r"monitor|view|converged_reason|converged_rate")
# Besides viewers, these leave the way to the solution as it is.
_PASSIVE = re.compile(r"error_if|snes_type|snes_rtol|snes_stol|snes_test_|^(log|options)_|^info$")
_ALWAYS = {
    "pc_factor_zeropivot": 0,  # PETSc's is absolute, and rows may differ vastly in size.
    "mat_mumps_icntl_14": 200,  # per cent of spare memory, which only delayed pivots ever touch
}
_FACTORISE_UP_TO = {1: 10**9, 2: 2_000_000, 3: 250_000}  # unknowns whose fill takes a few GB
_OWN_LU_UP_TO = 3_000  # unknowns; on more, MUMPS's ordering repays its overhead
_ITERATE_FROM = {1: 10**9, 2: 10_000, 3: 3_000}  # unknowns on which Krylov methods begin to win
_MULTIGRID_FROM = 300  # the dominance at which GAMG's set-up costs less than ICC's iterations
_MILD_CONTRAST = 1e3  # up to which ICC and GAMG are reliable


class Options:
    """The user's options: those given, over those in PETSc's database under the prefix."""

    def __init__(self, given: Mapping[str, Any] | None, prefix: str) -> None:
        if not isinstance(given, Mapping | None):
            raise InputError("petsc_options: give a table of option names and values.")
        self.prefix = prefix
        found = {k.lower(): v or None for k, v in PETSc.Options(prefix or None).getAll().items()}
        self.user = {k: v for k, v in found.items() if k.startswith(("snes_", "ksp_", "pc_"))}
        self._unused: set[str] = set()
        for name, value in (given or {}).items():
            key = str(name).lstrip("-").lower()
            word = str(value).lower()
            if word == "false" and _VIEWER.search(key):  # a viewer would take it for a file's name
                continue
            self.user[key] = None if word == "true" else value
            self._unused.add(key)

    @property
    def steering(self) -> list[str]:
        """The options that set how the solver works, as opposed to what it reports."""
        return [key for key in self.user if not (_VIEWER.search(key) or _PASSIVE.search(key))]

    @contextmanager
    def applied(self, defaults: Mapping[str, Any] | None = None) -> Iterator[None]:
        """Put the options in PETSc's database, which it rereads when the contact set changes."""
        database = PETSc.Options(self.prefix or None)
        values = {**_ALWAYS, **(defaults or {}), **self.user}
        before = {key: database.getString(key, "") for key in values if key in database}
        try:
            for key, value in values.items():
                database[key] = value
            yield
        except PETSc.Error as error:
            if not self.user:
                raise
            lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()[1:]]
            reason = " ".join(line for line in lines if not re.match(r"\S+\(\) at ", line))
            raise InputError(
                f"petsc_options: PETSc cannot work with {self.user}: {reason or error}. "
                "Change or drop these options."
            ) from None
        finally:
            self._unused = {key for key in self._unused if not database.used(self.prefix + key)}
            for key in values:
                del database[key]
            for key, value in before.items():
                database[key] = value or None

    def warn_of_unused(self, comm: MPI.Comm) -> None:
        """Name the given options that PETSc has read on no rank, once. Collective."""
        if self.user and (unused := set.intersection(*comm.allgather(self._unused))):
            warnings.warn(
                f"petsc_options: PETSc did not use {', '.join(sorted(unused))}. Check the "
                "spelling, leave out the prefix, and see that the solver has such an option.",
                PviWarning,
                stacklevel=2,
            )
        self._unused = set()


class LinearSolver(NamedTuple):
    """A Krylov method, a preconditioner, the package that factorises, and a tolerance."""

    ksp_type: str
    pc_type: str
    package: str | None = None
    rtol: float = 1e-11  # beyond our own tolerance, so that one solve is enough

    @classmethod
    def robust(cls, operator: Operator) -> LinearSolver:
        """A factorisation while its fill is affordable, and a Krylov method beyond."""
        layout = operator.matrix.columns
        if layout.total <= _FACTORISE_UP_TO[operator.dim] or operator.needs_factors:
            small = operator.dim == 1 or layout.total < _OWN_LU_UP_TO
            if small and layout.comm.size == 1 and operator.relaxes:  # PETSc's LU does not pivot
                return cls("preonly", "lu", "petsc")
            if PETSc.Sys.hasExternalPackage("mumps"):
                return cls("preonly", "cholesky" if operator.symmetric else "lu", "mumps")
        return cls("gmres", "gamg" if operator.dominance > _MULTIGRID_FROM else "bjacobi")

    @classmethod
    def quick(cls, operator: Operator) -> LinearSolver:
        """For the many solves of Newton's method, which has to iterate anyway: loose CG."""
        layout = operator.matrix.columns
        easy = operator.symmetric and operator.relaxes and operator.contrast < _MILD_CONTRAST
        if not easy or layout.total < _ITERATE_FROM[operator.dim]:
            return cls.robust(operator)
        local = "icc" if layout.comm.size == 1 else "bjacobi"
        return cls("cg", "gamg" if operator.dominance > _MULTIGRID_FROM else local, rtol=1e-3)

    def set(self, ksp: PETSc.KSP, options: Options) -> None:
        """Make it the default of `ksp`, and lay the options over it. They must be applied."""
        solver = LinearSolver("gmres", "none") if "pc_type" in options.user else self
        ksp.reset()
        ksp.setType(solver.ksp_type)
        ksp.setTolerances(rtol=solver.rtol)
        ksp.pc.setType(solver.pc_type)
        if solver.package:
            ksp.pc.setFactorSolverType(solver.package)
        ksp.setFromOptions()


def reason_name(reasons: type, code: int) -> str:
    """The name of a SNES or KSP convergence reason."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))
