import re
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shared import ROOT

import pvi_dolfinx as pvi

CLEAN = """# café
box = [[0, 0], [1, 1]]
mesh = "tables/new.typ2"
final_time = 0.1
steps = 2
source = -4
obstacle = "max(0, 0.3 - r) * cos(pi * t)"
initial = "max(0, 0.3 - r)"

[define]
r = "sqrt((x - 0.5)^2 + y^2)"

[[boundary]]
where = "y < 0.001"
flux = 0
"""
SAVED_AS = {
    "mark": lambda s: s.encode("utf-8-sig"),
    "utf-16": lambda s: s.encode("utf-16"),
    "utf-16-be, no mark": lambda s: s.encode("utf-16-be"),
    "code page": lambda s: s.encode("cp1252"),
    "crlf": lambda s: s.replace("\n", "\r\n").encode(),
    "capitals": lambda s: s.upper().encode(),
    "title case": lambda s: re.sub(r"(?m)^\w+|\[\w+\]", lambda m: m[0].title(), s).encode(),
    "windows path": lambda s: s.replace("tables/", ".\\tables\\").encode(),
    "escaped windows path": lambda s: s.replace("tables/", "tables\\\\").encode(),
    "pasted signs": lambda s: (
        s.replace("-", "−").replace("pi", "π").replace(" * ", "\u00a0× ").encode()
    ),
    "curly quotes": lambda s: re.sub('"(.*)"', r"“\1”", s).encode(),
}


def result(folder, raw):
    (folder / "tables").mkdir(exist_ok=True)
    shutil.copy(ROOT / "meshes/voronoi.typ2", folder / "tables/new.typ2")
    (folder / "p.toml").write_bytes(raw)
    problem = pvi.load_problem(folder / "p.toml")
    return pvi.solve(problem, pvi.HMM(problem.defaults.get("mesh"))).integral


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_means_the_same_however_it_is_saved(form, tmp_path):
    assert result(tmp_path, SAVED_AS[form](CLEAN)) == result(tmp_path, CLEAN.encode()) > 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("source", "sorce", "unknown key 'sorce'. Did you mean 'source'"),
        ("flux", "flx", r"boundary\[1\]: unknown key 'flx'. Did you mean 'flux'"),
        ("0.1", "0,1", "line 4.*decimal comma"),
        ("0.1", '"0,1"', "final_time: .*decimal comma"),
        ("0.1", "-1", "final_time: -1 is not a positive"),
        ("[1, 1]]", "[1,5, 1]]", "box: .*decimal points"),
        ("cos(pi", "cos((pi", "obstacle: at position"),
        ("y^2", "r^2", "cycle"),
        ("-4", "true", "source: True is not a datum"),
        ("flux = 0", "flux = 0\ndirichlet = 1", "exclude"),
        ("flux = 0", "robin = 1", "pair"),
        ('where = "y < 0.001"', "", "`where` is missing"),
        ("[define]", "[define]\ndiffusion = 2", "Move it above"),
        ("steps = 2", "steps = 2\nSteps = 3", "twice"),
        ("steps = 2", 'fit = "false"', "fit: .*true or false"),
        pytest.param(CLEAN, "", "empty", id="empty"),
        ("steps = 2", "format = 2", "newer"),
        ("tables/", "C:\\tables\\", "Windows drive"),
    ],
)
def test_a_message_names_the_file_and_the_key(old, new, message, tmp_path):
    with pytest.raises(pvi.InputError, match=rf"p\.toml: .*{message}"):
        result(tmp_path, CLEAN.replace(old, new).encode())


@pytest.mark.filterwarnings("ignore::pvi_dolfinx.PviWarning")
@settings(max_examples=150)
@given(
    at=st.integers(0, len(CLEAN)),
    cut=st.integers(0, 12),
    junk=st.text('[]"=,.-0 \nx{}#', max_size=3),
)
def test_damage_raises_only_our_error(at, cut, junk, tmp_path_factory):
    text = CLEAN[:at] + junk + CLEAN[at + cut :]
    try:
        assert abs(result(tmp_path_factory.mktemp("damaged"), text.encode())) < 1e9
    except pvi.InputError as error:
        assert str(error)


def test_a_version_1_file_still_opens():
    problem = pvi.load_problem(ROOT / "tests/fixtures/problem-v1.toml")
    mesh = pvi.load_mesh(problem.defaults["mesh"], problem.box)
    assert pvi.errors(pvi.solve(problem, pvi.P1(mesh)))["max_nodal"] < 1e-9
