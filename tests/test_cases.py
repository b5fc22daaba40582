"""Problem files that were once solved wrongly or refused, against the values in their headers."""

import json

import numpy as np
import pytest
from shared import ROOT

from pvi_dolfinx.cli import main

CASES = ROOT.parent / "shared" / "cases"


@pytest.fixture
def solve(capsys):
    def result(name, *flags):
        file = CASES / f"{name}.toml"
        if not file.is_file():
            pytest.skip(f"{name}.toml is not in ../shared/cases")
        status = main(["solve", str(file), "--json", *flags])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return json.loads(printed.out)

    return result


@pytest.mark.parametrize(
    ("name", "flags", "right", "tolerance"),
    [
        ("physics/uptake-negative", "", [0, 0.1195, 0.3675], 5e-4),
        ("physics/probe-after-front", "", [0.8817], 5e-3),
        ("physics/hho-first-guess", "", [338.0], 0.7),
        ("physics/barenblatt-no-bound", "", [0.80274], 1e-3),
        ("physics/free-convection", "", [50.0725], 1e-2),
        ("physics/cr-rod", "--probe 0.5,0.5", [0.25], 2e-3),
        ("physics/cr-pipe", "--probe 0.5,0.5", [(1 - 0.5**2) / 4], 2e-3),
        ("runs/grading-sides", "", [0.07367], 5e-4),
    ],
)
def test_probes(name, flags, right, tolerance, solve):
    assert solve(name, *flags.split())["probes"] == pytest.approx(right, abs=tolerance)


def test_a_glacier_on_a_slope_keeps_its_volume(solve):
    result = solve("physics/sloping-bed", "--integrate", "u - bed")
    assert result["integrals"]["u - bed"] == pytest.approx(628319, rel=1e-3)


@pytest.mark.parametrize("method", ["p1", "p1-lumped"])
def test_the_hessian_on_the_axis(method, solve):
    result = solve("physics/axis-hessian", "--method", method, "--derivatives")
    assert np.ravel(result["probe_hessians"])[0] == pytest.approx(-4, rel=0.02)
