import signal

import gmsh
import meshio
import numpy as np
import pytest
from mesh.samples import SQUARE, assert_same, assert_sound, tags
from shared import ROOT

from pvi_dolfinx.exceptions import InputError, PviWarning
from pvi_dolfinx.mesh.formats import from_gmsh, read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAMPLES = ROOT / "meshes"


@pytest.fixture
def model():
    """A user's session, with the membrane meshed in it."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(str(SAMPLES / "membrane.geo"))
    gmsh.model.mesh.generate(2)
    yield gmsh.model
    gmsh.finalize()


def saved(folder, **options):
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(folder / "saved.msh"))
    return folder / "saved.msh"


def test_live_model(model):
    mesh = from_gmsh(model)
    assert_sound(mesh)
    measures = {name: measure for _, _, name, measure, *_ in tags(mesh)}
    gel = measures["gel"]
    assert gel == pytest.approx(0.09 * np.pi, rel=0.02)
    assert measures == pytest.approx(
        {"fluid": 2 - gel, "gel": gel, "inlet": 1, "membrane": 1, "walls": 4}
    )
    model.mesh.clear()
    with pytest.raises(InputError, match="no mesh"):
        from_gmsh(model)


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_versions_with_overlapping_groups(model, tmp_path, version, binary):
    model.addPhysicalGroup(2, [1, 2], 5, "both")
    mesh = read(saved(tmp_path, MshFileVersion=version, Binary=binary))
    assert_same(mesh, from_gmsh(model))
    assert tags(mesh) == tags(from_gmsh(model))


@pytest.mark.parametrize("binary", [False, True])
def test_groups_within_one_entity(tmp_path, binary):
    data = {"gmsh:physical": [[4, 5]], "gmsh:geometrical": [[1, 1]]}
    square = meshio.Mesh(SQUARE, [("triangle", [[0, 1, 2], [0, 2, 3]])], cell_data=data)
    square.write(tmp_path / "a.msh", "gmsh22", binary=binary)
    groups = read(tmp_path / "a.msh").cell_groups
    assert [(g.number, g.members.tolist()) for g in groups] == [(4, [0]), (5, [1])]


def test_boundary_groups_only(model, tmp_path):
    model.removePhysicalGroups(model.getPhysicalGroups(2))
    with pytest.raises(InputError, match="physical group or set SaveAll"):
        read(saved(tmp_path))
    mesh = read(saved(tmp_path, SaveAll=1))
    assert (len(mesh.cell_groups), len(mesh.face_groups)) == (0, 3)
    assert len(mesh.vertices) == len(model.mesh.getNodes()[0]) - 1  # Not the circle's centre.


def test_second_order(model):
    straight = from_gmsh(model)
    model.mesh.setOrder(2)
    with pytest.warns(PviWarning, match="higher-order"):
        assert_same(from_gmsh(model), straight)


def test_session_is_left_alone(model):
    def state():
        return (
            model.list(),
            gmsh.option.getNumber("Mesh.MeshSizeMax"),
            signal.getsignal(signal.SIGINT),
        )

    before = state()
    assert read(SAMPLES / "disc.geo").measures.sum() == pytest.approx(np.pi, rel=3e-3)
    assert state() == before


def test_mixed_solids():
    mesh = read(SAMPLES / "layers.msh")
    assert set(mesh.cells.sizes) == {4, 5}
    found = {name: measure for _, _, name, measure, *_ in tags(mesh)}
    assert found == {"lower": 0.5, "upper": 0.5, "floor": 1, "lid": 1}


def test_script_in_utf16_includes_its_neighbour(tmp_path):
    (tmp_path / "points.geo").write_text("Point(1) = {2, 0, 0};\n")
    script = 'Include "points.geo";\r\nPoint(2) = {−1, 0, 0};\r\nLine(1) = {1, 2};'
    (tmp_path / "rod.geo").write_text(script, encoding="utf-16")
    assert read(tmp_path / "rod.geo").measures.sum() == pytest.approx(3)


def test_faulty_script(tmp_path):
    (tmp_path / "a.geo").write_text("Point(1) = {0, 0, 0};\nLine(1) = {1, 2;\n")
    with pytest.raises(InputError, match="syntax error"):
        read(tmp_path / "a.geo")


@pytest.mark.parametrize("start", ["", "// $MeshFormat\n", "/*\n$Comments\n$EndComments\n*/\n"])
def test_mesh_file_is_never_run_as_a_script(tmp_path, start):
    (tmp_path / "a.msh").write_text(f'{start}Printf("ran") > "{tmp_path}/trace";\n')
    with pytest.raises(InputError):
        read(tmp_path / "a.msh")
    assert not (tmp_path / "trace").exists()


def test_missing_library(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open shared object')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=r"libGLU.*apt install libglu1-mesa"):
        read(SAMPLES / "layers.msh")


def test_a_last_line_with_no_end_is_read_whole(tmp_path):
    path = tmp_path / "square.geo"
    path.write_text(
        'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 1, 1};\n'
        'Physical Surface("plate") = {1}; Physical Curve("rim") = {1};'
    )
    assert [group.name for group in read(path).face_groups] == ["rim"]
