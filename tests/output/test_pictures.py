"""What pictures show, read back from their figures."""

from itertools import pairwise

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from shared import LINE, SQUARE

import pvi_dolfinx as pvi
from pvi_dolfinx.cli import main
from pvi_dolfinx.output.figures import drawing, scene
from pvi_dolfinx.output.figures.raster import rasterise
from pvi_dolfinx.runs.studies.figures import error_figure

BETWEEN = {"obstacle": -0.1, "upper_obstacle": 0.1, "source": "20*sin(pi*x)"}
STEFAN = pvi.ObstacleProblem(
    obstacle=0,
    source=-1,
    boundary=[pvi.Boundary("left", dirichlet="t"), pvi.Boundary("right", flux=0)],
    final_time=0.5,
)
NEUMANN = 2 * 0.620063  # the front is at this times √t


def solved(mesh, box, method=pvi.P1, **data):
    return pvi.solve(pvi.ObstacleProblem(**data), method(pvi.load_mesh(mesh, box)))


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def assert_ticks_are_legible(figure, panels=None):
    FigureCanvasAgg(figure).draw()
    for axis in (axis for axes in figure.axes[:panels] for axis in (axes.xaxis, axes.yaxis)):
        low, high = axis.get_view_interval()
        ticks = [*axis.get_major_ticks(), *axis.get_minor_ticks()]
        shown = [t for t in ticks if low <= t.get_loc() <= high and t.label1.get_text()]
        boxes = [t.label1.get_window_extent() for t in sorted(shown, key=lambda t: t.get_loc())]
        assert len(boxes) >= 2 and not any(a.overlaps(b) for a, b in pairwise(boxes))


@pytest.mark.parametrize("mesh", ["cartesian:8", "kershaw:12", "voronoi:60"])
def test_a_raster_covers_every_pixel_and_is_exact_for_affine_functions(mesh):
    corners = scene.of_mesh(pvi.load_mesh(mesh, [[10, -1], [12, 0]])).x
    centres = (np.arange(40) + 0.5) / 40
    expected = 3 * (10 + 2 * centres) - 5 * (centres[:, None] - 1)
    np.testing.assert_allclose(rasterise(corners, 40).image(corners @ [3, -5]), expected)


def test_a_raster_leaves_out_what_no_triangle_covers():
    corners = np.array([[[0, 0], [1, 0], [0, 1]], [[1, 1], [1, 1], [0, 0]]], dtype=float)
    assert np.nansum(rasterise(corners, 100).image(np.ones((2, 3)))) == pytest.approx(5050)


@pytest.mark.parametrize("corner", [[20, 1], [1, 500], [3, 1], [1, 3]])
def test_a_thin_box_is_legible(corner):
    figure = pvi.plot(solved("cartesian:6", [[0, 0], corner], source=1))
    assert_ticks_are_legible(figure, panels=2)
    assert min(figure.axes[0].bbox.size) > 0.7 * figure.dpi
    assert (figure.axes[0].get_aspect() == 1) == (max(corner) <= 3)


@pytest.mark.parametrize("method", [pvi.P1, pvi.CrouzeixRaviart, pvi.HMM])
def test_upper_and_lower_contact_differ(method):
    figure = pvi.plot(solved("triangular:12", SQUARE, method, **BETWEEN))
    left, right = np.hsplit(figure.axes[1].images[0].get_array(), 2)
    assert set(np.unique(left)) == {0, 1} and set(np.unique(right)) == {-1, 0}
    key = {label.get_text(): label.get_position()[1] for label in figure.axes[3].get_yticklabels()}
    assert key == {"free": 0, "lower\ncontact": 1, "upper\ncontact": -1}


def test_the_sides_of_intervals():
    ends, sides = scene.of_step(solved("cartesian:80", LINE, **BETWEEN)).intervals()
    assert sides.tolist() == [0, 1, 0, -1, 0]
    np.testing.assert_allclose(ends, -ends[::-1], atol=1e-6)


@pytest.mark.ranks(1, 2)
def test_the_free_boundary_is_a_curve(comm):
    problem = pvi.load_problem("ball")
    figure = pvi.plot(pvi.solve(problem, pvi.P1(pvi.load_mesh("triangular:48", problem.box))))
    for axes in figure.axes[:2] if comm.rank == 0 else ():
        [curve] = [line for line in axes.lines if line.get_label() == "free boundary"]
        radii = np.hypot(*curve.get_data())
        assert np.nanmax(abs(radii - 0.697965)) < 4 / 48 / 2  # half a cell


def test_signorini_contact_is_marked():
    floor = pvi.Boundary("bottom", signorini=0)
    held = scene.of_step(solved("cartesian:10", SQUARE, source="x", boundary=[floor])).held
    assert len(held) and (held[:, 1] == -1).all() and (held[:, 0] < 0).all()


@pytest.mark.ranks(1, 2)
def test_the_front_against_time(comm):
    steps = pvi.march(STEFAN, pvi.HMM(pvi.load_mesh("cartesian:100", [[0], [1]])), steps=25)
    if figure := pvi.plot(steps):
        shaded, lines = figure.axes[0].collections
        t, x = np.concatenate(lines.get_segments()).T
        np.testing.assert_allclose(x, NEUMANN * np.sqrt(t), atol=0.02)
        assert t.max() == 0.5 and shaded.get_paths()[-1].contains_point((0.49, 0.95))


def test_the_history():
    method = pvi.P1(pvi.load_mesh("cartesian:20", [[0], [1]]))
    solution = pvi.solve(STEFAN, method, times=np.linspace(0, 0.5**0.5, 9) ** 2, probes=[[0]])
    figure = pvi.plot(solution, history=True)
    panels = {axes.get_ylabel(): axes.lines for axes in figure.axes}
    np.testing.assert_allclose(*panels["u at the probes"][0].get_data())  # u = t at the wall
    assert [line.get_label() for line in panels["inflow"]] == ["in all", "left"]
    assert "time step" in panels
    assert_ticks_are_legible(figure)


def test_what_cannot_be_drawn():
    steady = solved("cartesian:3", LINE, source=1)
    for subject, history, message in [
        (steady, True, "steady"),
        (steady.method.mesh, True, "has none"),
        (steady.snapshots, False, "output_times"),
        (steady.u, False, "not a step"),
        ("a.png", False, "not a step"),
    ]:
        with pytest.raises(pvi.InputError, match=message):
            pvi.plot(subject, history=history)


def test_the_flags(tmp_path, capsys):
    flags = ["--plot-history", tmp_path / "a.png", "--plot-free-boundary", tmp_path / "b.pdf"]
    assert main(["solve", "tent", "--mesh", "cartesian:10", "--steps", "2", *map(str, flags)]) == 0
    assert all(path.stat().st_size > 1000 for path in flags[1::2])
    assert main(["solve", "ball", *map(str, flags)]) == 2
    assert "steady" in capsys.readouterr().err


@pytest.mark.parametrize("refinement", [1.1, 1.5, 2, 20])
def test_convergence_plots(refinement):
    sizes = 0.3 / refinement ** np.arange(3.0)
    rows = [
        {"method": name, "h": h, "l2": h**order, "l2_centres": h**2, "h1": h**1.45}
        for name, order in (("a", 1.1), ("b", 1.9))
        for h in sizes
    ]
    figure = error_figure(rows, "h", None)
    assert_ticks_are_legible(figure)
    assert legend(figure) == ["a", "b"]
    for axes, orders in zip(figure.axes, ([1, 2], [2], [1.5]), strict=True):
        first, second, *slopes = axes.lines
        assert first.get_marker() != second.get_marker()
        assert [text.get_text() for text in axes.texts] == [f"slope {p}" for p in orders]
        drawn = [np.polyfit(*np.log(line.get_data()), 1)[0] for line in slopes]
        assert drawn == pytest.approx(orders)


def test_edges_leave_the_colours_visible():
    for n, outlined in ((10, True), (105, False)):
        _, ((axes,),) = drawing.figure(1, 1)
        drawing.outline(axes, scene.of_mesh(pvi.load_mesh(f"cartesian:{n}", SQUARE)), alpha=1)
        assert bool(axes.lines) == outlined
