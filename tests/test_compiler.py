"""The cache of compiled loops."""

import shutil

import numpy as np
import pytest

import pvi_dolfinx as pvi
from pvi_dolfinx.cli import doctor
from pvi_dolfinx.support import compiler

HEADER, SOURCE = "int twice(int n);", "int twice(int n) { return 2 * n; }"


def load():
    return compiler.load.__wrapped__(HEADER, SOURCE)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """A warm cache, copied so that this process has not loaded any of its files."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "first"))
    load()
    shutil.copytree(tmp_path / "first", tmp_path / "copy")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "copy"))
    return compiler.cache_folder()


@pytest.mark.parametrize("suffix", [".so", ".py", ".sha256"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_truncated_file_is_rebuilt(cache, suffix, share):
    (file,) = cache.glob(f"*{suffix}")
    whole = file.read_bytes()
    file.write_bytes(whole[: int(share * len(whole))])
    assert load().twice(21) == 42
    assert file.stat().st_size == len(whole)


def test_the_doctor_removes_what_is_damaged(cache):
    assert "damaged" not in doctor._cache().removeprefix(str(cache))
    next(cache.glob("*.py")).write_text("ffi = (")
    assert "damaged libraries: 1" in doctor._cache()
    assert not list(cache.iterdir())


def test_a_warm_cache_needs_no_compiler(cache, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("CC", "no-such-cc")
    assert load().twice(21) == 42


def test_a_new_formula_needs_no_compiler(tmp_path, monkeypatch):
    D = pvi.P1(pvi.load_mesh("triangular:64"))  # large enough for formulas to be compiled
    data = {"final_time": 1, "boundary": pvi.Boundary("1 > 0", flux=0)}
    pvi.solve(pvi.ObstacleProblem(source="x", **data), D, steps=1)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", "no-such-cc")
    solution = pvi.solve(pvi.ObstacleProblem(source="t*x*y*y", **data), D, steps=1)
    np.testing.assert_allclose(solution.integral, 1 / 12, rtol=1e-5)
