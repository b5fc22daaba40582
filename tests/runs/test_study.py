import csv
import json
from dataclasses import replace

import pytest
from cases import moving_ball
from shared import LINE, ROOT, SQUARE

import pvi_dolfinx as pvi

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
    assert r"\$\_\&" in (folder / "study.tex").read_text()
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
    assert finer.reference == "P1 on hexagonal:24"
    for key in ("l2", "h1"):
        assert finer.rows[0][key] == pytest.approx(exact.rows[0][key], rel=0.1)


def test_the_last_file_is_the_reference():
    problem = pvi.ObstacleProblem(source=1, box=[[0, 0], [1, 1]])
    coarse, fine = pvi.study(problem, ["triangular:3", ROOT / "meshes/voronoi.typ2"], "p1").rows
    assert 0.05 < coarse["l2"] < 0.5 and "l2" not in fine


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
