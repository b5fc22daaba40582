"""A time series in the format that a file's extension names."""

from __future__ import annotations

from typing import Self

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.form.space import FormSpace
from pvi_dolfinx.models.step import Step
from pvi_dolfinx.output.figures.pictures import Animation
from pvi_dolfinx.output.paths import PathLike, check_apart, input_files, writable
from pvi_dolfinx.output.writers.fields import Fields
from pvi_dolfinx.output.writers.forms import FormFields
from pvi_dolfinx.output.writers.quadratic import QuadraticFields
from pvi_dolfinx.output.writers.vtu import Pvd, Vtu
from pvi_dolfinx.output.writers.vtx import Vtx
from pvi_dolfinx.output.writers.xdmf import Xdmf
from pvi_dolfinx.problem.form import FormProblem
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.support.communicators import lasting

SUFFIXES = (".pvd", ".xdmf", ".bp", ".vtu", ".gif")


class TimeSeries:
    """Writes u, the obstacles, the gap, the multiplier, the contact set and the flux. Collective.

    Args:
        path: A `.pvd`, `.xdmf` or `.bp` series, a `.vtu` of the last step, or a `.gif` animation.
        method: The discretisation of the first step. Later ones may be on other meshes; a `.bp`
            holds one mesh, and so goes on in NAME-from-STEP. For a `FormProblem`, give the problem.
        start: The state that the run resumes from. An existing `.pvd` is then continued; an
            existing `.xdmf` or `.bp` is left alone, and NAME-from-STEP is written beside it.
    """

    def __init__(
        self,
        path: PathLike,
        method: GradientDiscretisation | FormProblem,
        *,
        start: State | None = None,
    ) -> None:
        comm = lasting(method.mesh.comm)
        self.path = path = writable(comm, path, SUFFIXES)
        suffix = path.suffix.lower()
        if suffix in (".pvd", ".xdmf", ".bp") and "\\" in str(path):
            raise InputError(f"{path}: VTK and ADIOS2 take a backslash for a slash. Write a slash.")
        if start and suffix in (".xdmf", ".bp") and comm.bcast(path.exists()):
            self.path = path = path.with_stem(f"{path.stem}-from-{start.index}")
        self._writer: Pvd | Xdmf | Vtx | Vtu | Animation
        if suffix == ".gif":
            self._writer = Animation(path, comm)
        elif suffix == ".pvd":
            self._writer = Pvd(path, comm, start.times[0] if start else None)
        elif suffix == ".xdmf":
            self._writer = Xdmf(path, comm)
        elif suffix == ".bp":
            self._writer = Vtx(path)
        else:
            self._writer = Vtu(path)
        self._fields: Fields | FormFields | None = None
        self._is_checked = False

    def write(self, step: Step) -> None:
        """Add a step. Collective."""
        if not self._is_checked:  # Only a step tells the problem, so no writer begins before it.
            check_apart(step.method.layout.comm, [self.path], input_files(step))
            self._is_checked = True
        if isinstance(self._writer, Animation):
            self._writer.write(step)
            return
        if self._fields is None or self._fields.D is not step.method:
            D = step.method
            if isinstance(D, FormSpace):
                self._fields = FormFields(D)
            else:
                self._fields = QuadraticFields(D) if D.output_degree == 2 else Fields(D)
            self._writer.use(self._fields)
        self._writer.write(step)

    def close(self) -> None:
        """Finish the file; a `.vtu` or `.gif` is written only now. Collective."""
        self._writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
