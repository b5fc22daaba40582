"""Pictures and animations in files. All is collective; rank 0 draws."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.models.form.step import FormStep
from pvi_dolfinx.models.step import Step, check_step
from pvi_dolfinx.output.figures import charts, drawing, front_chart, scene
from pvi_dolfinx.output.figures.form_scene import of_form_step
from pvi_dolfinx.output.paths import PathLike, check_apart, input_files, writable
from pvi_dolfinx.output.writing import replacing, save_figure
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.communicators import on_root

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STILLS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_MOST_FRAMES = 80  # all are kept in memory, and each takes a while to draw
_MOST_MOMENTS = 300  # of a free boundary in 1D, which is one for every few pixels
_FRAME_DPI = 80
_FRAME_PIXELS = 300  # along a panel, at that resolution
_LOOP_MS = 4000  # how long an animation lasts, as far as the next two allow
_SHORTEST_FRAME_MS = 60
_LONGEST_FRAME_MS = 400


def plot(
    subject: Step | Mesh | Iterator[Step] | list[Step] | tuple[Step, ...],
    path: PathLike | None = None,
    *,
    history: bool = False,
) -> Figure | None:
    """Draw a step, a mesh or a moving free boundary; in 3D, on the middle z-plane. Collective.

    Args:
        subject: A step, for u and the contact set; a mesh, for its cells; or several steps, such
            as `march(...)` or `solution.snapshots`, for their free boundary through time.
        path: A `.png`, `.pdf`, `.svg` or `.jpg` file to save the figure in.
        history: Draw the history of a `Solution` against time.

    Returns:
        The matplotlib figure on rank 0, and None elsewhere.
    """
    if history:
        return _plot_history(subject, path)
    if isinstance(subject, Mesh):
        file = _checked(subject, path)
        cells = scene.of_mesh(subject)
        return _drawn(subject.comm, file, lambda: drawing.mesh_alone(_on_root(cells)))
    if isinstance(subject, Iterator | list | tuple):
        return _plot_steps(subject, path)
    check_step(subject)
    comm = subject.method.layout.comm
    file = _checked(subject, path)
    seen = _scene_of(subject)
    return _drawn(comm, file, lambda: drawing.overview(_on_root(seen)))


class FrameSample[T]:
    """What `take` makes of evenly spaced steps of a run of unknown length, and of its last."""

    def __init__(self, take: Callable[[Step], T], most: int) -> None:
        self._take = take
        self._most = most
        self._taken: list[T] = []
        self._count = 0
        self._stride = 1
        self._skipped: Step | None = None

    def add(self, step: Step) -> None:
        self._skipped = step if self._count % self._stride else None
        if self._skipped is None:
            self._taken.append(self._take(step))
        if len(self._taken) > self._most:
            self._taken = self._taken[::2]
            self._stride *= 2
        self._count += 1

    def finished(self) -> list[T]:
        return self._taken if self._skipped is None else [*self._taken, self._take(self._skipped)]


class FreeBoundaryPlot:
    """Follows the free boundary through the steps that it is given."""

    def __init__(self, comm: MPI.Comm, dim: int) -> None:
        self.is_empty = True
        self._comm = comm
        self._last: scene.Scene | None = None
        self._moments = FrameSample(self._moment, _MOST_MOMENTS if dim == 1 else _MOST_FRAMES)

    def add(self, step: Step) -> None:
        self.is_empty = False
        self._moments.add(step)

    def draw(self, file: Path | None) -> Figure | None:
        moments = self._moments.finished()
        return _drawn(
            self._comm,
            file,
            lambda: front_chart.draw(list(map(_on_root, moments)), _on_root(self._last)),
        )

    def _moment(self, step: Step) -> front_chart.FrontAtTime | None:
        self._last = _scene_of(step)
        return None if self._last is None else front_chart.FrontAtTime.of(self._last, step.t)


class Animation:
    """A GIF on one colour scale. A long run is thinned to evenly spaced frames, and its last."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path = path
        self.comm = comm
        self._scenes = FrameSample(_scene_of, _MOST_FRAMES)

    def write(self, step: Step) -> None:
        self._scenes.add(step)

    def close(self) -> None:
        if scenes := self._scenes.finished():
            on_root(self.comm, lambda: self._save(list(map(_on_root, scenes))))

    def _save(self, scenes: list[scene.Scene]) -> None:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from PIL import Image

        limits = drawing.extremes(*(seen.values["u"] for seen in scenes))
        frames = []
        for seen in scenes:
            figure = drawing.overview(seen, limits, _FRAME_PIXELS)
            figure.set_dpi(_FRAME_DPI)
            pixels, size = FigureCanvasAgg(figure).print_to_buffer()
            frames.append(Image.frombytes("RGBA", size, pixels).convert("RGB"))
        pause = max(_SHORTEST_FRAME_MS, min(_LONGEST_FRAME_MS, _LOOP_MS // len(frames)))
        with replacing(self.path) as draft:
            first, *rest = frames
            first.save(draft, "GIF", save_all=True, append_images=rest, duration=pause, loop=0)


def _scene_of(step: Step) -> scene.Scene | None:
    return of_form_step(step) if isinstance(step, FormStep) else scene.of_step(step)


def _plot_history(solution: object, path: PathLike | None) -> Figure | None:
    columns = getattr(solution, "history", None)
    if columns is None or not isinstance(solution, Step):
        raise InputError(
            f"history: a {type(solution).__name__} has none. Give what `solve` returns."
        )
    if not solution.t:
        raise InputError("history: a steady problem has none. Give a final_time, or plot u alone.")
    comm = solution.method.layout.comm
    return _drawn(comm, _checked(solution, path), lambda: charts.history(columns))


def _plot_steps(steps: Iterable[Step], path: PathLike | None) -> Figure | None:
    rest = iter(steps)
    first = next(rest, None)
    if first is None:
        raise InputError("there is no step to plot. For snapshots, give `solve` some output_times.")
    check_step(first)
    file = _checked(first, path)
    picture = FreeBoundaryPlot(first.method.layout.comm, first.method.x.shape[1])
    for step in chain([first], rest):
        picture.add(check_step(step))
    return picture.draw(file)


def _checked(subject: Step | Mesh, path: PathLike | None) -> Path | None:
    if path is None:
        return None
    comm = subject.comm if isinstance(subject, Mesh) else subject.method.layout.comm
    check_apart(comm, [path], input_files(subject))
    return writable(comm, path, STILLS)


def _drawn(comm: MPI.Comm, file: Path | None, draw: Callable[[], Figure]) -> Figure | None:
    def draw_and_save() -> Figure:
        figure = draw()
        if file:
            save_figure(figure, file)
        return figure

    return on_root(comm, draw_and_save)


def _on_root[T](gathered: T | None) -> T:
    """What was gathered on rank 0, where this is called."""
    assert gathered is not None
    return gathered
