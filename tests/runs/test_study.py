import csv
import json
from dataclasses import replace

import pytest
from cases import moving_ball
from shared import LINE, ROOT, SQUARE

import pvi_dolfinx as pvi
from pvi_dolfinx.runs.studies.figures import error_figure

BALL = replace(moving_ball(2), box=SQUARE)


@pytest.mark.ranks(1, 2)
def test_a_failed_level_loses_no_other_and_text_stays_text(comm, folder):
    evil = "<img src=x onerror=alert(1)>|$_&.typ2"
    meshes = ["triangular:8", evil, "triangular:16"]
    result = pvi.study(BALL, meshes, ["p1", pvi.HMM], dt="h^2", out=folder, title="<script>")
    assert ["failure" in row for row in result.rows] == [False, True, False] * 2
    assert result.rows[2]["l2_rate"] == pytest.approx(2, abs=0.2)
    assert result.rows[5]["h1_rate"] == pytest.approx(1, abs=0.2)
    assert result.rows[5]["contact"] < result.rows[3]["contact"]
    page = (folder / "report.html").read_text()
    assert "<script>" not in page and "<img src=x" not in page and "&lt;img src=x" in page
    assert page.count('src="data:image/png') == page.count("<img") == 2
    assert r"\$\_\&" in (folder / "study.tex").read_text().replace(r"\allowbreak{}", "")
    assert r"\>\|\$" in (folder / "study.md").read_text()
    assert json.loads((folder / "study.json").read_text())["rows"] == result.rows
    with (folder / "study.csv").open() as file:
        assert float(next(csv.DictReader(file))["l2"]) == result.rows[0]["l2"]


@pytest.mark.ranks(1, 2)
def test_a_finer_run_stands_in_for_the_exact_solution(comm):
    levels = ["hexagonal:6", "hexagonal:12"]
    exact, finer = (
        pvi.study(p, levels, ["hmm"], dt="h^2") for p in (BALL, replace(BALL, exact=None))
    )
    assert finer.reference == "P2 on hexagonal:12"
    for key in ("l2", "h1"):
        assert finer.rows[0][key] == pytest.approx(exact.rows[0][key], rel=0.1)


@pytest.mark.parametrize("method", [pvi.P1, pvi.HMM, pvi.P2])
def test_rates_without_an_exact_solution_are_those_with_it(method):
    problem = pvi.ObstacleProblem(
        source="2*pi^2*sin(pi*x)*sin(pi*y)", exact="sin(pi*x)*sin(pi*y)", box=SQUARE
    )
    levels = ["triangular:8", "triangular:16", "triangular:32"]
    exact, finer = (pvi.study(p, levels, [method]) for p in (problem, replace(problem, exact=None)))
    assert finer.reference == ("P2 on triangular:64" if method is pvi.P2 else "P2 on triangular:32")
    for known, row in zip(exact.rows[1:], finer.rows[1:], strict=True):
        for key in ("l2_rate", "h1_rate", "l2_centres_rate", "h1_centres_rate"):
            assert row[key] == pytest.approx(known[key], rel=0.2 if method is pvi.P2 else 0.03), key


def test_the_last_file_is_the_reference():
    problem = pvi.ObstacleProblem(source=1, box=[[0, 0], [1, 1]])
    coarse, fine = pvi.study(problem, ["triangular:3", ROOT / "meshes/voronoi.typ2"], "p1").rows
    assert 0.05 < coarse["l2"] < 0.5 and 0 < fine["l2"] < coarse["l2"]


@pytest.mark.parametrize("exact", ["u", None])
def test_time_steps_alone(exact):
    problem = replace(moving_ball(1), box=LINE, exact=exact)
    result = pvi.study(problem, ["cartesian:800"], ["p1"], steps=[4, 8, 32])
    assert result.variable == "dt"
    assert result.rows[1]["l2_rate"] == pytest.approx(1, abs=0.15)


def test_indicators_on_request():
    last = pvi.study(BALL, ["triangular:6", "triangular:12"], ["cr"], dt="h", indicators=True).rows[
        -1
    ]
    assert last["C_D"] == pytest.approx(0.45, abs=0.01)
    assert last["S_D_rate"] == pytest.approx(1, abs=0.2)


ROD = """
box = [[0], ["L"]]
mesh = "cartesian:40"
source = "f"
probes = [["L/2"]]
[define]
L = 1
f = 8
"""


@pytest.mark.ranks(1, 2)
def test_a_sweep_reads_the_file_anew(comm, folder):
    """u = f x (L − x) / 2."""
    if comm.rank == 0:
        (folder / "rod.toml").write_text(ROD)
    options = {"sweep": {"L": [1, 3]}, "integrals": ["ux^2"], "out": folder}
    result = pvi.study(folder / "rod.toml", ["cartesian:40"], ["p1"], **options)
    assert [row["L"] for row in result.rows] == [1, 3]
    assert [row["probe_1"] for row in result.rows] == pytest.approx([1, 9])
    assert [row["integral_1"] for row in result.rows] == pytest.approx([16 / 3, 144], rel=1e-3)
    assert "probe_1" in str(result) and (folder / "sweep.png").exists()
    with pytest.raises(pvi.InputError, match="the file's path"):
        pvi.study(pvi.load_problem(folder / "rod.toml"), ["cartesian:4"], sweep={"L": [2]})


def test_a_sweep_has_rates_and_a_reference_for_each_value():
    problem = pvi.ObstacleProblem(source="exp(h*x)", box=LINE, define={"h": 0})
    rows = pvi.study(problem, ["cartesian:8", "cartesian:32"], ["p1"], sweep={"h": [1, 2]}).rows
    assert [row["define.h"] for row in rows] == [1, 1, 2, 2]
    assert ["h1_rate" in row for row in rows] == [False, True] * 2
    assert rows[3]["h1_rate"] == pytest.approx(1, abs=0.02)
    for sweep in ({"k": [1]}, {"h": []}, {"h": [1], "k": [2]}, {"h": 1}):
        with pytest.raises(pvi.InputError):
            pvi.study(problem, ["cartesian:8"], sweep=sweep)


def test_meshes_and_the_reference_take_the_settings_of_the_file():
    grading = {"towards": "left", "ratio": 20}
    problem = pvi.ObstacleProblem(source=1, box=SQUARE, defaults={"grading": grading})
    result = pvi.study(problem, ["cartesian:8x4"], ["p1"])
    mesh = pvi.load_mesh("cartesian:8x4", SQUARE, grading=grading)
    coarse, fine = (pvi.solve(problem, method(mesh)) for method in (pvi.P1, pvi.P2))
    assert result.reference == "P2 on cartesian:8x4"
    assert result.rows[0]["l2"] == pytest.approx(pvi.errors(coarse, fine.u)["l2"])


@pytest.mark.parametrize(
    ("meshes", "options", "message"),
    [
        (["cartesian:16", "cartesian:4"], {}, "cartesian:16 has no errors"),
        (["cartesian:4"], {"fit": True}, "fit is ignored"),
        (["cartesian:4"], {"indicators": True}, "need `exact`"),
    ],
)
def test_what_has_no_effect_is_named(meshes, options, message):
    with pytest.warns(pvi.PviWarning, match=message):
        pvi.study(pvi.ObstacleProblem(source=1, box=LINE), meshes, ["p1"], **options)


@pytest.mark.ranks(1, 2)
def test_adaptive_runs_beside_uniform_ones(comm, folder):
    ball = pvi.load_problem("ball")
    levels = ["triangular:8", "triangular:16"]
    result = pvi.study(ball, levels, ["p1"], adapt=[0.2, 0.08], estimate=True, out=folder)
    assert [row.get("adapt") for row in result.rows] == [None, None, 0.2, 0.08]
    assert [row["cells"] for row in result.rows[:2]] == [128, 512]
    for row in result.rows:
        assert row["guaranteed"] and row["h1"] <= row["estimate"] <= row.get("adapt", 1)
    assert "h1_rate" not in result.rows[2]
    assert result.rows[3]["h1_rate"] == pytest.approx(1, abs=0.3)
    assert (folder / "report.html").read_text().count("<img") == 3
    cost = error_figure(result.rows, "seconds", None).axes[2]
    assert [line.get_label() for line in cost.lines] == ["p1", "p1, adaptive"]


def test_adaptive_runs_of_a_file_with_no_exact_solution():
    known = replace(pvi.load_problem("ball"), defaults={"adapt": 0.15, "max_cells": 10**4})
    exact, finer = (
        pvi.study(problem, ["triangular:8"], ["hmm"])
        for problem in (known, replace(known, exact=None))
    )
    assert finer.reference == "P2 adapted to 0.0375" and len(finer.rows) == 1
    assert finer.rows[0]["h1"] == pytest.approx(exact.rows[0]["h1"], rel=0.1)
    uniform, _, adaptive = pvi.study(known, ["triangular:4", "triangular:8"], ["p1"]).rows
    assert uniform["cells"] == 32 and adaptive["adapt"] == 0.15
    for options in ({"adapt": [0.1, -1]}, {"adapt": "fine"}, {"steps": [2, 4]}):
        with pytest.raises(pvi.InputError, match="adapt"):
            pvi.study(known, ["triangular:4"], **options)


def test_adaptive_runs_choose_their_steps_in_place_of_dt():
    problem = replace(moving_ball(1), box=LINE)
    rows = pvi.study(problem, ["cartesian:4", "cartesian:8"], ["p1"], dt="h", adapt=0.05).rows
    assert rows[2]["steps"] > rows[0]["steps"] and rows[2]["estimate"] <= 0.05
