"""PETSc options that are in force only while one of our solvers runs."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.solvers.complementarity import Operator
from pvi_dolfinx.stack import PETSc

_DIRECT_UP_TO = {1: 10**9, 2: 2_000_000, 3: 250_000}  # unknowns, by dimension


class Options:
    """The user's options: those given, over those in PETSc's database under the prefix."""

    def __init__(self, given: Mapping[str, Any] | None, prefix: str) -> None:
        if not isinstance(given, Mapping | None):
            raise InputError("petsc_options: give a table of option names and values.")
        self.prefix = prefix
        self.user: dict[str, Any] = {
            key: value or None
            for key, value in PETSc.Options(prefix or None).getAll().items()
            if key.startswith(("snes_", "ksp_", "pc_"))
        }
        self.user |= {str(key).lstrip("-"): value for key, value in (given or {}).items()}

    def linear_defaults(self, operator: Operator) -> dict[str, Any]:
        """A factorisation while its fill is affordable, and algebraic multigrid beyond."""
        layout = operator.matrix.columns
        iterative = {"ksp_type": "gmres", "ksp_rtol": 1e-11}
        if "pc_type" in self.user:
            return iterative
        direct = {"ksp_type": "preonly", "pc_type": "lu"}
        if layout.total <= _DIRECT_UP_TO[operator.dim]:
            if layout.comm.size == 1 and (operator.dim == 1 or layout.total < 3_000):
                return direct
            if PETSc.Sys.hasExternalPackage("mumps"):
                kind = "cholesky" if operator.symmetric else "lu"
                return direct | {"pc_type": kind, "pc_factor_mat_solver_type": "mumps"}
        return iterative | {"pc_type": "gamg" if operator.stiffness > 100 else "bjacobi"}

    @contextmanager
    def applied(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Put the options in PETSc's database, which it rereads when the contact set changes."""
        database, values = PETSc.Options(self.prefix or None), {**defaults, **self.user}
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
            for key in values:
                del database[key]
            for key, value in before.items():
                database[key] = value or None


def reason_name(reasons: type, code: int) -> str:
    """The name of a SNES or KSP convergence reason."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))
