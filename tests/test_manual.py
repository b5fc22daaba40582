"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shlex

import pytest
from shared import ROOT, launch, pvi_command

import pvi_dolfinx as pvi

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def follow(page, folder):
    """Do as a reader does: add TOML to dome.toml, run commands, and run the Python together."""
    script, printed = "", ""
    for kind, text in re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.S):
        if kind == "toml":
            with (folder / "dome.toml").open("a") as file:
                file.write(text)
        elif kind == "sh":
            ranks, arguments = re.fullmatch(r"(?:mpirun -n (\d) )?pvi (.*)\n", text).groups()
            run = pvi_command(int(ranks or 1), *shlex.split(arguments), cwd=folder)
            assert run.returncode == 0 and "warning" not in run.stderr, run.stderr
            printed += run.stdout
        else:
            script += text
    run = launch(1, "-c", script, cwd=folder)
    assert run.returncode == 0, run.stderr
    return printed + run.stdout


def test_readme(tmp_path):
    assert 3 < float(follow("README.md", tmp_path).splitlines()[-1].split()[0]) < 4
    assert {"tent.png", "tent.pvd", "study"} <= set(os.listdir(tmp_path))


@pytest.mark.parallel
def test_tutorial(tmp_path):
    printed = follow("docs/tutorial.md", tmp_path)
    assert float(re.search(r"probes +(\S+)", printed)[1]) == pytest.approx(-0.1, abs=1e-3)
    dome, clamps = (
        float(re.findall(rf"{who} bears? (\S+)", printed)[-1]) for who in ("dome", "clamps")
    )
    assert dome + clamps == pytest.approx(10, abs=0.05)
    assert {"dome.png", "dome.gif", "dome-final.png", "study"} <= set(os.listdir(tmp_path))


def test_python_page(tmp_path):
    assert "obstacle_ solve converged" in follow("docs/python.md", tmp_path)


def test_higher_order_page(tmp_path):
    p1, p2, hho = map(float, follow("docs/higher-order.md", tmp_path).split()[1::2])
    assert max(p2, hho) < p1 / 8


def test_nonlinear_page(tmp_path):
    printed = follow("docs/nonlinear.md", tmp_path).split()
    assert len(printed) == 3 and len(set(printed)) == 1


def test_extending_page(tmp_path):
    own, built_in, steps = follow("docs/extending.md", tmp_path).split()
    assert own == built_in and int(steps) == 32


def test_forms_page(tmp_path):
    lowest, *forces = map(float, follow("docs/forms.md", tmp_path).split())
    assert lowest == pytest.approx(-0.05) and 0 < forces[0] < forces[1]


def test_adapt_page(tmp_path):
    t, cells, estimate = map(float, follow("docs/adapt.md", tmp_path).split()[-3:])
    assert t == 0.1 and cells > 128 and estimate <= 0.15


def test_estimate_page(tmp_path):
    printed = follow("docs/estimate.md", tmp_path)
    assert "a guaranteed bound" in printed
    estimate, error, label = printed.splitlines()[-1].split()
    assert label == "guaranteed" and 1 < float(estimate) / float(error) < 1.5


def test_meshes_page(tmp_path):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    assert follow("docs/meshes.md", tmp_path) == ""


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", (page.parent / target).read_text())
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (ROOT / "docs/python.md").read_text()
    for name in pvi.__all__:
        assert getattr(pvi, name).__doc__ and f"`{name}`" in manual
