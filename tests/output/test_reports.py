"""A report says how it was made, and its table compiles."""

import html
import re
import shutil
import subprocess

import numpy as np
import pytest
from shared import LINE, pvi_command

import pvi_dolfinx as pvi
from pvi_dolfinx.output.reports import provenance
from pvi_dolfinx.output.reports.tables import ReportTable
from pvi_dolfinx.stack import dolfinx

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    flags = "--mesh triangular:3 triangular:6 --method p1-lumped hmm --indicators --out study"
    run = pvi_command(1, "study", "oscillating-circle", "--dt", "h^2", *flags.split(), cwd=folder)
    assert run.returncode == 0, run.stderr
    return folder / "study"


def assert_fits_a_page(folder, table):
    (folder / "table.tex").write_text(table, encoding="utf-8")
    document = r"\documentclass{article}\begin{document}\input{table}\end{document}"
    (folder / "page.tex").write_text(document)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, errors="replace", timeout=100)
    assert run.returncode == 0 and "Overfull" not in run.stdout, run.stdout


def test_the_report_states_its_origin(written):
    page = html.unescape((written / "report.html").read_text())
    facts = dict(re.findall("<dt>(.*?)</dt><dd>(.*?)</dd>", page))
    assert facts["command"].startswith("pvi study oscillating-circle --dt 'h^2' --mesh")
    assert facts["pvi_dolfinx"] == pvi.__version__ and facts["DOLFINx"] == dolfinx.__version__
    assert facts["obstacle"] == "0" and facts["final_time"] == "0.25" and facts["dt"] == "h^2"
    assert facts["define.u"] == "max(g, 0)^2 / 2"
    meshes = re.sub("<.*?>", " ", page.partition("<h2>Meshes")[2]).split()
    assert meshes[meshes.index("triangular:6") :][:4] == ["triangular:6", "2", "72", "120"]


def test_data_from_python_are_named():
    def floor(x):
        return -x[0]

    clamp = pvi.Boundary("left", dirichlet=np.float64(2))
    facts = provenance.of_problem(pvi.ObstacleProblem(obstacle=floor, boundary=[clamp], box=LINE))
    assert facts["obstacle"] == "the Python function floor" and facts["box"] == "[[-1], [1]]"
    assert facts["boundary[1]"] == "where = left; dirichlet = 2.0"
    assert "steady" in facts["final_time"] and "capacity" not in facts


def test_latex_has_readable_headings(written):
    table = (written / "study.tex").read_text()
    assert r"error of\\$\nabla u$" in table and r"\_" not in table and "e-0" not in table


@needs_latex
def test_a_study_fits_a_page(written, tmp_path):
    assert_fits_a_page(tmp_path, (written / "study.tex").read_text())
    assert "(1 page" in (tmp_path / "page.log").read_text(errors="replace")


@needs_latex
def test_a_long_table_of_awkward_text_fits_its_pages(tmp_path):
    rows = [{"method": "[*]", "mesh": "MW_" * 20, "l2": -1e-100, "l2_rate": -1.0}] * 70
    rows += [{"method": "é𝛑", "mesh": "网格.msh", "failure": "Λ∇u·n ≥ ψ in 100% of <\\a^~>. " * 6}]
    table = ReportTable(
        ["method", "mesh", "l2", "l2_rate", "failure"], rows, keys=["method", "mesh"]
    )
    assert table.latex().count("10^{-100}") == 70
    assert_fits_a_page(tmp_path, table.latex())
