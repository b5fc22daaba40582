"""Each demo leaves a picture, and meets a value that we did not compute."""

import runpy

import numpy as np
import pytest
from shared import ROOT

pytestmark = pytest.mark.ranks(2)
serial = pytest.mark.ranks(1)  # for many small steps in 1D, which ranks only slow down


@pytest.fixture
def demo(comm, folder, monkeypatch):
    monkeypatch.chdir(folder)

    def run(name):
        result = runpy.run_path(str(ROOT / "demos" / f"{name}.py"))
        comm.barrier()
        assert list(folder.rglob("*.png"))
        return result

    return run


def test_oscillating_circle(demo):
    assert demo("oscillating_circle")["errors"]["h1"] < 0.06108  # the paper's, at this h


def test_tent(demo):
    """Against a fine radial solution."""
    result = demo("tent")
    assert [result["radii"].min(), result["radii"].max()] == pytest.approx([0.179, 0.608], abs=0.01)
    assert result["step"].integral == pytest.approx(0.13981, rel=1e-3)


def test_distorted_meshes(demo):
    rows = demo("distorted_meshes")["result"].rows
    assert rows[2]["h1_rate"] > 0.8
    assert rows[5]["h1_rate"] == pytest.approx(1, abs=0.1)


def test_own_method(demo):
    rates = [row["h1_rate"] for row in demo("own_method")["result"].rows[2::3]]
    assert rates == pytest.approx([1, 2, 1], abs=0.2)


@serial
def test_american_put(demo):
    """Against QuantLib 1.44's high-precision QdFp engine."""
    result = demo("american_put")
    assert result["prices"] == pytest.approx([9.5694453, 8.5849357, 4.4866744], abs=1e-4)
    times, boundary = result["boundaries"][2].T
    perpetual = 2 * 0.06 / (2 * 0.06 + 0.2**2)
    assert (np.diff(boundary) <= 0).all() and perpetual < boundary[-1] < 0.9 and times[-1] == 1


def test_two_asset_put(demo):
    assert demo("two_asset_put")["price"] == pytest.approx(9.5694453, abs=5e-3)


@serial
def test_stefan(demo):
    result = demo("stefan")
    assert result["root"] == pytest.approx(0.620063, abs=1e-6)
    np.testing.assert_allclose(result["fronts"], result["exact"], atol=0.002)  # one cell


def test_membrane(demo):
    result = demo("membrane")
    assert abs(result["imbalance"]) < 1e-8
    assert result["gel_area"] == pytest.approx(np.pi * 0.3**2, rel=0.02)
    opening = result["history"]["flux_membrane"]
    assert opening[0] == 0 and opening.min() >= 0 and opening[-1] > 0.1


def test_signorini(demo):
    result = demo("signorini")
    assert result["errors"]["l2_centres"] < 1e-3
    assert result["force"] == pytest.approx(1, abs=0.01)


def test_torsion(demo):
    result = demo("torsion")
    assert result["errors"]["max_nodal"] < 0.005
    assert result["radius"] == pytest.approx(0.5, abs=result["mesh"].h / 2)


def test_adaptive(demo):
    """The best rate for degree 2; the radius of motion by curvature, to a third of a cell."""
    result = demo("adaptive")
    assert result["rate"] < -0.9 and result["errors"][-1] < 0.007
    assert result["radius"] == pytest.approx(0.4, abs=0.02 / 3)


def test_hertz(demo):
    result = demo("hertz")
    assert result["computed_peak"] == pytest.approx(result["peak"], rel=0.02)
    width = result["solution"].boundary_contact_measure
    assert width == pytest.approx(result["half_width"], abs=8e-5)  # one cell


def test_sphere(demo):
    result = demo("sphere")
    assert result["error"] < 1.5e-3
    assert result["at_pole"] == pytest.approx((1 - np.log(2)) / 2, abs=1e-3)
    assert result["solution"].reaction == pytest.approx(2 * np.pi, rel=2e-3)


@serial
def test_plate(demo):
    """Against the radial solution of Brenner, Sung and Zhang's problem."""
    result = demo("plate")
    assert result["halfway"] == pytest.approx(0.418137, abs=2e-4)
    assert result["reach"] == pytest.approx(0.1813445, abs=0.05)  # the distance between nodes


@serial
def test_cahn_hilliard(demo):
    result = demo("cahn_hilliard")
    assert result["error"] < 5e-4
    assert result["solution"].history["integral"] == pytest.approx(-0.2, abs=1e-10)


@serial
def test_fracture(demo):
    """A crack on cells of size h takes the energy G_c (1 + 3h/8ℓ)."""
    result = demo("fracture")
    spent = result["spent"]
    assert spent[0.99] == 0 and spent[0.0] == pytest.approx(spent[1.5], rel=1e-12)
    assert [spent[1.01], spent[1.5]] == pytest.approx([1 + 3 / 81 / 0.8] * 2, rel=0.01)
    d, x = result["d"].x.array, result["W"].tabulate_dof_coordinates()[:, 0]
    distance = (abs(x - 0.5) - 0.5 / 81).clip(0)
    assert d == pytest.approx((1 - distance / 0.2).clip(0) ** 2, abs=0.02)
