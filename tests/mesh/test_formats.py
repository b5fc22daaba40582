"""The formats of other programs, as those programs' own libraries write them."""

import warnings
from itertools import product

import gmsh
import meshio
import numpy as np
import pytest
from mesh.samples import CUBE, SQUARE, tags
from shared import ROOT
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkIOExodus import vtkExodusIIReader, vtkExodusIIWriter

from pvi_dolfinx.exceptions import InputError, PviWarning
from pvi_dolfinx.mesh.formats import from_gmsh, read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TRIANGLES = [[0, 1, 2], [0, 2, 3]]


def by_name(mesh):
    return {name or number: rest for _, number, name, *rest in tags(mesh)}


@pytest.fixture
def session():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh.model
    gmsh.finalize()


@pytest.mark.parametrize(
    ("source", "suffix"),
    [
        *product(["membrane.msh", "layers.msh"], [".inp", ".unv", ".med", ".bdf"]),
        ("membrane.msh", ".mesh"),  # Gmsh crashes as it writes the layers in this format.
    ],
)
def test_as_gmsh_exports_them(session, tmp_path, source, suffix):
    gmsh.open(str(ROOT / "meshes" / source))
    gmsh.option.setNumber("Mesh.SaveElementTagType", 2)  # physical groups
    gmsh.option.setNumber("Mesh.SaveGroupsOfNodes", suffix == ".inp")
    gmsh.write(str(tmp_path / f"a{suffix}"))
    mesh, live = read(tmp_path / f"a{suffix}"), from_gmsh(session)
    assert len(mesh.cells) == len(live.cells)
    found = {(kind, name): moments for kind, _, name, *moments in tags(mesh)}
    for kind, number, name, *moments in tags(live):
        if suffix in (".bdf", ".mesh"):
            assert any(
                row[:2] == (kind, number) and row[3:] == pytest.approx(moments, abs=1e-5)
                for row in tags(mesh)
            )
        else:
            assert found[kind, name] == pytest.approx(moments)


def test_med_without_groups_and_with_fields(session, tmp_path):
    gmsh.open(str(ROOT / "meshes/layers.msh"))
    session.removePhysicalGroups()
    gmsh.write(str(tmp_path / "bare.med"))
    assert read(tmp_path / "bare.med").measures.sum() == pytest.approx(1)
    square = meshio.Mesh(
        SQUARE,
        [("triangle", TRIANGLES)],
        point_data={"point_tags": [1, 1, 0, 0], "head": SQUARE[:, 0]},
        cell_data={"cell_tags": [[-6, -7]]},
    )
    square.cell_tags, square.point_tags = {-6: ["clay", "all"]}, {1: ["floor"]}
    square.write(tmp_path / "a.med")
    mesh = read(tmp_path / "a.med")
    assert {g.name or g.number: g.members.tolist() for g in mesh.cell_groups} == {
        -7: [1],
        "clay": [0],
        "all": [0],
    }
    assert by_name(mesh)["floor"] == [1, 0.5, 0]
    assert (mesh.arrays["head"].values == mesh.vertices[:, 0]).all()


DECK = """*Heading
 Two quadrilaterals and a triangle
** A comment
*Part, name=Wall
*Node
10, 0., 0.
20, 1., 0.
30, 2.0D0, 0.
*Node, nset=Top
40, , 1.
50, 1., 1.
60, 2., 1.
70, 3., 1.
*Element, type=DC2D3
9, 30, 70, 60
*Element, type=DC2D4,
 elset=Brick
5, 10, 20,
 50, 40
*INCLUDE, INPUT=more.inp
*Elset, elset=Ends, generate
5, 9, 4
*End Part
*Assembly, name=Assembly
*Instance, name=Wall-1, part=Wall
*End Instance
*Elset, elset=Everything, instance=Wall-1
ends, Wall-1.6
*Surface, type=ELEMENT, name=Floor
BRICK, S1
*End Assembly
"""


def test_an_abaqus_deck(tmp_path):
    (tmp_path / "more.inp").write_text("*ELEMENT, TYPE=CPE4R, ELSET=BRICK\n6, 20, 30, 60, 50\n")
    (tmp_path / "a.inp").write_text(DECK, encoding="utf-16", newline="\r\n")
    mesh = read(tmp_path / "a.inp")
    assert mesh.measures.tolist() == [0.5, 1, 1]
    found = by_name(mesh)
    assert {name: found[name][0] for name in ("Brick", "Ends", "Everything")} == {
        "Brick": 2,
        "Ends": 1.5,
        "Everything": 2.5,
    }
    assert (found["Floor"], found["Top"]) == ([2, 2, 0], [3, 4.5, 3])
    assert len(mesh.point_groups[0].x) == 4
    for old, new, cause in [
        ("*End Part", "*Ngen\n10, 30, 10\n*End Part", "NGEN moves or makes"),
        ("part=Wall", "part=Roof", "unknown part"),
        ("DC2D3", "U3", "TYPE=U3"),
        ("BRICK, S1", "BRICK, TOP", "unknown label"),
        ("9, 30, 70", "9, 31, 70", "node 31"),
        ("9, 30, 70", "5, 30, 70", "listed twice"),
        ("BRICK, S1", "BRICK, S5", "side that does not exist"),
        ("more.inp", "a.inp", "includes itself"),
    ]:
        (tmp_path / "a.inp").write_text(DECK.replace(old, new))
        with pytest.raises(InputError, match=cause):
            read(tmp_path / "a.inp")


def test_the_sides_of_an_abaqus_brick(tmp_path):
    nodes = "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(CUBE, 1))
    surfaces = "".join(f"*Surface, name=S{k}\n1, S{k}\n" for k in range(1, 7))
    text = f"*Node\n{nodes}*Element, type=C3D8R\n1, 1, 2, 3, 4, 5, 6, 7, 8\n{surfaces}"
    (tmp_path / "a.inp").write_text(text)
    centres = [moments[1:] for moments in by_name(read(tmp_path / "a.inp")).values()]
    h = 0.5
    assert centres == [[h, h, 0], [h, h, 1], [h, 0, h], [1, h, h], [h, 1, h], [0, h, h]]


@pytest.mark.parametrize(("vtk_type", "sides"), [(9, 4), (10, 4), (12, 6), (13, 5), (14, 5)])
def test_exodus_as_vtk_writes_and_reads_it(tmp_path, vtk_type, sides):
    """VTK writes the cells. Side sets are added, and VTK tells which faces they are."""
    from scipy.io import netcdf_file

    source, writer, path = vtkCellTypeSource(), vtkExodusIIWriter(), tmp_path / "a.exo"
    source.SetCellType(vtk_type)
    source.Update()
    grid = source.GetOutput()
    density = numpy_to_vtk(np.arange(grid.GetNumberOfCells()) + 0.5, deep=True)
    density.SetName("density")
    grid.GetCellData().AddArray(density)
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    writer.Write()
    with netcdf_file(path, "a", mmap=False) as file:
        file.createDimension("num_side_sets", sides)
        for name, values in {"ss_prop1": 11 + np.arange(sides), "ss_status": 1}.items():
            file.createVariable(name, "i", ["num_side_sets"])[:] = values
        file.variables["ss_prop1"].name = "ID"
        for k in range(1, sides + 1):
            file.createDimension(f"num_side_ss{k}", 1)
            file.createVariable(f"elem_ss{k}", "i", [f"num_side_ss{k}"])[:] = 1
            file.createVariable(f"side_ss{k}", "i", [f"num_side_ss{k}"])[:] = k
    mesh = read(path)
    assert mesh.measures.sum() == pytest.approx(1)
    assert mesh.arrays["density"].values.tolist() == np.array(density).tolist()
    on_points = np.array(grid.GetPointData().GetArray("Polynomial"))
    assert mesh.arrays["Polynomial"].values.tolist() == on_points.tolist()
    reader = vtkExodusIIReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for k in range(sides):
        reader.SetSideSetArrayStatus(reader.GetSideSetArrayName(k), 1)
    reader.Update()
    side_sets = reader.GetOutput().GetBlock(4)
    assert [group.number for group in mesh.face_groups] == list(range(11, 11 + sides))
    for k, group in enumerate(mesh.face_groups):
        theirs = np.array(side_sets.GetBlock(k).GetCell(0).GetPoints().GetData())[:, : mesh.dim]
        assert sorted(mesh.vertices[mesh.faces[group.members[0]]].tolist()) == sorted(
            theirs.tolist()
        )


def test_exodus_in_hdf5_with_names(tmp_path):
    import h5py

    def names(*words):
        return np.array(words, dtype="S33").view("S1").reshape(-1, 33)

    with h5py.File(tmp_path / "a.e", "w") as file:
        file.update(coord=SQUARE.T, connect1=[[1, 2, 3]], connect2=[[1, 3, 4]], eb_prop1=[10, 20])
        file.update(
            eb_names=names("clay", ""), node_ns1=[3, 4], ns_prop1=[5], ns_names=names("lid")
        )
        file["connect1"].attrs["elem_type"] = file["connect2"].attrs["elem_type"] = "TRI3"
    found = by_name(read(tmp_path / "a.e"))
    assert (found["clay"][0], found[20][0], found["lid"]) == (0.5, 0.5, [1, 0.5, 1])


@pytest.mark.parametrize("name", ["a.meshb", "a.mesh", "a.bdf"])
def test_as_meshio_writes_them(tmp_path, name):
    meshio.Mesh(2 * CUBE, [("hexahedron", [range(8)])]).write(tmp_path / name)
    assert read(tmp_path / name).measures == pytest.approx([8])


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("raise ImportError('absent')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=r"pvi-dolfinx\[gmsh\]"):
        read(ROOT / "meshes/membrane.msh")


def test_meshios_pair_of_files(tmp_path):
    def facets(name, points, lines):
        data = {"name_to_read": [[4.0, -2.0]]}
        meshio.Mesh(points, [("line", lines)], cell_data=data).write(tmp_path / name)

    meshio.Mesh(SQUARE, [("triangle", TRIANGLES)]).write(tmp_path / "mesh.xdmf")
    expected = {4: [1, 0.5, 0], -2: [1, 1, 0.5]}
    facets("other.xdmf", 2 * SQUARE, [[0, 1], [1, 2]])
    assert not read(tmp_path / "mesh.xdmf").face_groups
    facets("mt.xdmf", np.pad(SQUARE, ((0, 0), (0, 1))), [[0, 1], [1, 2]])
    assert by_name(read(tmp_path / "mesh.xdmf")) == expected
    facets("mf.xdmf", SQUARE[::-1], [[3, 2], [2, 1]])
    with pytest.warns(PviWarning, match="mf.xdmf, mt.xdmf all hold"):
        assert not read(tmp_path / "mesh.xdmf").face_groups
    assert by_name(read(tmp_path / "mesh.xdmf", facets=tmp_path / "mf.xdmf")) == expected
    for name, cause in {"other.xdmf": "not the mesh's", "mesh.xdmf": "no tagged"}.items():
        with pytest.raises(InputError, match=cause):
            read(tmp_path / "mesh.xdmf", facets=tmp_path / name)


@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf", "a.msh"])
@pytest.mark.parametrize("numbers", [[0, 3], [-1, -7], [-1.0, 2.0]])
def test_tags_of_any_sign_and_type(tmp_path, name, numbers):
    data = {"gmsh:physical": [numbers], "gmsh:geometrical": [[1, 1]]}
    if name == "a.msh":
        data["gmsh:physical"] = [np.array(numbers, dtype=int)]
    square = meshio.Mesh(
        np.pad(SQUARE, ((0, 0), (0, 1))), [("triangle", TRIANGLES)], cell_data=data
    )
    square.write(tmp_path / name, "gmsh22" if name == "a.msh" else None)
    groups = read(tmp_path / name).cell_groups
    assert {g.number: g.members.tolist() for g in groups} == {numbers[0]: [0], numbers[1]: [1]}


@pytest.mark.parametrize("axes", [(0, 2), (1, 2)])
def test_any_coordinate_plane(tmp_path, axes):
    points = np.full((4, 3), 7.0)
    points[:, axes] = SQUARE * [2, 3]
    meshio.Mesh(points, [("quad", [range(4)])], {"x": points}).write(tmp_path / "a.vtu")
    mesh = read(tmp_path / "a.vtu")
    assert mesh.vertices.tolist() == mesh.arrays["x"].values.tolist() == (SQUARE * [2, 3]).tolist()


@pytest.mark.parametrize(
    "topology", ['"Polyline" NodesPerElement="4">0 1 2 3', '"Mixed">2 4 0 1 2 3']
)
def test_a_polyline_keeps_its_segments(tmp_path, topology):
    kind, values = topology.split(">")
    (tmp_path / "a.xdmf").write_text(
        f"<Xdmf><Domain><Grid><Topology TopologyType={kind}>"
        f"<DataItem>{values}</DataItem></Topology>"
        '<Geometry Type="XY"><DataItem>0 0 1 0 3 0 7 0</DataItem></Geometry>'
        '<Attribute Name="region" Center="Cell"><DataItem>5</DataItem></Attribute>'
        "</Grid></Domain></Xdmf>"
    )
    mesh = read(tmp_path / "a.xdmf")
    assert mesh.measures.tolist() == [1, 2, 4]
    assert mesh.cell_groups[0].members.tolist() == [0, 1, 2]


TWO_SQUARES = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1000, 1000}; Rectangle(2) = {1000, 0, 0, 500, 1000}; Coherence;
Mesh.MeshSizeMin = 300; Physical Curve(1) = {1}; Physical Surface("kept", 1) = {1};
"""


@pytest.mark.parametrize(
    "commands",
    [
        "Mesh.ScalingFactor = 0.001;",
        "Mesh.SaveAll = 1; Mesh.RecombineAll = 1; Mesh.ElementOrder = 2;",
        "Mesh 2; RefineMesh; RecombineMesh;",
        "Mesh 2; PartitionMesh 3;",
        "Mesh.PartitionCreateGhostCells = 1; Mesh 2; PartitionMesh 2;",
    ],
)
def test_a_script_gives_what_gmsh_saves(session, tmp_path, commands):
    (tmp_path / "a.geo").write_text(f"{TWO_SQUARES}{commands}\n")
    gmsh.open(str(tmp_path / "a.geo"))
    if "Mesh 2" not in commands:
        session.mesh.generate(2)
    gmsh.write(str(tmp_path / "a.msh"))
    (tmp_path / "a.geo").write_text(f"{TWO_SQUARES}{commands}\nExit;\n")
    warnings.filterwarnings("ignore", "the mesh has higher-order")
    mesh, saved = read(tmp_path / "a.geo"), read(tmp_path / "a.msh")
    assert [row[:3] for row in tags(mesh)] == [row[:3] for row in tags(saved)]
    side = 1 if "Scaling" in commands else 1000
    assert [row[3] for row in tags(mesh)] == pytest.approx([side**2, side])
    assert mesh.measures.sum() == pytest.approx((1.5 if "SaveAll" in commands else 1) * side**2)
    np.testing.assert_allclose(mesh.centres, saved.centres, rtol=1e-12)
