"""Nastran, Abaqus, Exodus, UNV, MED and Medit files in the forms that their real writers use."""

import re
import struct
import warnings

import gmsh
import h5py
import meshio
import numpy as np
import pytest
from mesh.samples import CUBE, SQUARE
from scipy.io import netcdf_file

from pvi_dolfinx.exceptions import InputError, PviWarning
from pvi_dolfinx.mesh.formats import read
from pvi_dolfinx.stack import MPI, dolfinx

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def load(tmp_path):
    def saved_and_read(name, text):
        (tmp_path / name).write_text(text)
        return read(tmp_path / name)

    return saved_and_read


def faces(mesh):
    """The centres of the faces of each tag."""
    centres = mesh.face_geometry.centres.round(9)
    return {g.name or g.number: sorted(centres[g.members].tolist()) for g in mesh.face_groups}


def cells(mesh):
    return {g.name or g.number: g.members.tolist() for g in mesh.cell_groups}


def small(*fields):
    return "".join(f"{field!s:<8}" for field in fields).rstrip() + "\n"


def grids(points, system=""):
    return "".join(small("GRID", i, system, *map(float, x)) for i, x in enumerate(points, 1))


@pytest.mark.parametrize(
    "card",
    [
        small("CHEXA", 1, 4, *range(1, 7)) + small("", 7, 8),
        small("CHEXA", 1, 4, *range(1, 7), "+H1") + small("MAT1", 1) + small("+H1", 7, 8),
        "chexa, 1, 4, 1, 2, 3, 4, 5, 6 $ a remark\n, 7, 8\n",
        "CHEXA,1,4,1,2,3,4,5,6,+11\n+11,7,8\n",
        "CHEXA,1,4,1,2,3,4,5,6,7,8\n",
        "CHEXA\t1\t4\t1\t2\t3\t4\t5\t6\n\t7\t8\n",
        "CHEXA*,1,4,1,2\n*,3,4,5,6\n*,7,8\n",
        f"CHEXA*  {1:16}{4:16}{1:16}{2:16}*\n*       {3:16}{4:16}{5:16}{6:16}\n+,7,8\n",
        "INCLUDE 'more\n   .blk'\n",
    ],
)
def test_the_fields_of_a_nastran_card(load, tmp_path, card):
    (tmp_path / "more.blk").write_text("CHEXA,1,4,1,2,3,4,5,6\n,7,8\n")
    mesh = load("a.bdf", f"SOL 153\nCEND\nSET 1 = 1,2\nBEGIN BULK\n{grids(CUBE)}{card}ENDDATA\n")
    assert (mesh.measures, cells(mesh)) == (pytest.approx([1]), {4: [0]})


PLATE = """GRID    1
GRID    2               10.-1
GRID    3               .2+1    0.
GRID    4                       1.D0
GRID,5,,1.,1.
GRID,6,,2.,1.
CQUAD4  1       7       1       2       5       4       0.      0.
CQUAD   2               2       3       6       5
CBAR    3       9       1       4       0.      0.      1.
"""


def test_nastrans_defaults_and_omissions(load):
    extras = "CONM2,8,1,,2.5\nCELAS2,9,1.+5,1,1\nRBE2,10,1,123,2\nCONV,1,2\n"
    with pytest.warns(PviWarning, match="1 of type CONM2, 1 of type CELAS2, 1 of type RBE2.$"):
        mesh = load("a.bdf", PLATE + extras)
    assert mesh.measures.tolist() == [1, 1]
    assert (cells(mesh), faces(mesh)) == ({7: [0], 2: [1]}, {9: [[0, 0.5]]})
    with pytest.warns(PviWarning, match="SET3 12"):
        load("a.bdf", PLATE + "SET3,12,ELEM,1\n")
    for extra, cause in {
        "CHEXA,4,1,1,2,3,4,5,6": "CHEXA 4 lacks a corner",
        "CTRIA3,4,1,1,2,30": "node 30",
        "=,*1,=,*1": "replicates CBAR",
        "GRID,7,3,0.,0.,0.": "coordinate system 3",
    }.items():
        with pytest.raises(InputError, match=cause):
            load("a.bdf", PLATE + extra)


@pytest.mark.parametrize(
    ("systems", "corners"),
    [
        ("CORD2C,1,,0.,0.,0.,0.,0.,1.\n,1.,0.,0.", [(1, 0, 0), (2, 0, 0), (3, 90, 0)]),
        ("CORD2S,1,,0.,0.,0.,0.,0.,1.\n,1.,0.,0.", [(1, 90, 0), (2, 90, 0), (3, 90, 90)]),
        (  # System 2 is shifted along x, and system 1 is turned by a right angle within it.
            "CORD2R,2,,1.,0.,0.,1.,0.,1.\n,2.,0.,0.\nCORD2R,1,2,0.,0.,0.,0.,0.,1.\n,0.,1.,0.",
            [(0, 0, 0), (0, -1, 0), (3, 1, 0)],
        ),
        (
            "GRID,7,0,1.,0.,0.\nGRID,8,0,1.,0.,5.\nGRID,9,0,1.,4.,2.\nCORD1R,1,7,8,9",
            [(0, 0, 0), (0, -1, 0), (3, 1, 0)],
        ),
    ],
)
def test_nastrans_coordinate_systems(load, systems, corners):
    mesh = load("a.bdf", f"{systems}\nGRDSET,,1\n{grids(corners)}CTRIA3,1,1,1,2,3\n")
    np.testing.assert_allclose(mesh.vertices, [[1, 0], [2, 0], [0, 3]], atol=1e-14)


def test_nastran_bodies_in_one_place_stay_apart(load):
    text = grids([*SQUARE, *SQUARE]) + "CQUAD4,1,1,1,2,3,4\nCQUAD4,2,1,5,6,7,8\n"
    with pytest.warns(PviWarning, match="separate bodies"):
        assert len(load("a.bdf", text).faces) == 8


NODES = "*Node\n" + "".join(f"{1 + i + 4 * j}, {i}., {j}.\n" for j in (0, 1) for i in range(4))
STRIP = NODES + "*Element, type=DC2D4\n1,1,2,6,5\n2,2,3,7,6\n3,3,4,8,7\n"
PART = f"""*Part, name=Part-1
{STRIP}*Nset, nset=Set-1, generate
1, 8, 1
*Elset, elset=Set-1, generate
1, 3, 1
*Nset, nset=End
4, 8
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=Part-1
*End Instance
"""


def test_abaqus_sets_of_one_name_stay_apart(load):
    assembly = """*Node
1, 9., 9., 0.
*Nset, nset=Set-1, instance=A
1, 5
*Elset, elset=Set-1, instance=A
1,
*Nset, nset=RP
1,
*End Assembly
"""
    mesh = load("a.inp", PART + assembly)
    assert cells(mesh) == {"A.Set-1": [0, 1, 2], "Set-1": [0]}
    assert faces(mesh) == {"End": [[3, 0.5]], "Set-1": [[0, 0.5]]}
    points = {group.name: group.x.tolist() for group in mesh.point_groups}
    assert (points["RP"], len(points["A.Set-1"])) == ([[9, 9]], 8)


def test_abaqus_instances_are_translated_and_then_rotated(load):
    second = """*Instance, name="B 1", part=Part-1
10., 0., 0.
10., 0., 0., 10., 0., 1., 90.
*End Instance
*Surface, name=Tip
"B 1".3, S2
"""
    found = faces(load("a.inp", PART + second))
    assert found == {"A.End": [[3, 0.5]], "B 1.End": [[9.5, 3]], "Tip": [[9.5, 3]]}


@pytest.mark.parametrize(
    ("system", "centre"),
    [("5., 0., 0.", [5.5, 0.5]), ("5,0,0,5,1,0", [4.5, 0.5]), ("5,0,0,5,1,0\n6,0,0", [5.5, 0.5])],
)
def test_abaqus_nodes_in_a_local_system(load, system, centre):
    assert load("a.inp", f"*System\n{system}\n{STRIP}").centroids[0] == pytest.approx(centre)


@pytest.mark.parametrize(
    ("kind", "cards", "centres"),
    [
        ("DC2D4", "*NSET,NSET=S,GEN\n1,3", [[0.5, 0], [1.5, 0]]),
        ("DC2D4", "*NSET,INPUT=numbers.inp,NSET=S", [[0.5, 0]]),
        ("DC2D4", "*ELSET,ELSET=E\n2\n*NSET,NSET=S,ELSET=E", [[1.5, 0], [1.5, 1]]),
        ("DC2D4", "*SURFACE,NAME=S\n1,", [[0, 0.5], [0.5, 0], [0.5, 1]]),
        ("DC2D4", "*SURFACE,NAME=S,TYPE=NODE\n1,1.\n5", [[0, 0.5]]),
        ("CPS4", "*SURFACE,NAME=S\n1,S3", [[0.5, 1]]),
        ("S4", "*SURFACE,NAME=S\n1,S3", [[0.5, 0]]),
        ("S4R", "*SURFACE,NAME=S\n1,E3", [[0.5, 1]]),
        ("CPS4", "*ELEMENT,TYPE=B21\n9,1,5,3\n*SURFACE,NAME=S\n9,SPOS", [[0, 0.5]]),
    ],
)
def test_abaqus_faces(load, tmp_path, kind, cards, centres):
    (tmp_path / "numbers.inp").write_text("1, 2\n")
    assert faces(load("a.inp", STRIP.replace("DC2D4", kind) + cards)) == {"S": centres}


@pytest.mark.parametrize(
    ("cards", "named"),
    [
        ("*ELEMENT,TYPE=SPRINGA\n7,1,8\n8,2,8\n*ELEMENT,TYPE=MASS\n9,1", "2 of type SPRINGA, 1 of"),
        ("*ELSET,ELSET=Lost\n70", "nothing of the mesh: Lost"),
        ("*SURFACE,NAME=Punch,TYPE=SEGMENTS\nSTART,0.,0.", "surfaces: Punch"),
        ("*SURFACE,NAME=Top\n1,SPOS", "no faces, in the set: Top"),
        ("*NODE\n9,7.,7.\n*ELEMENT,TYPE=T2D2\n7,8,9", "lie on no cell: 1 of dimension 1"),
    ],
)
def test_what_is_left_out_of_an_abaqus_deck_is_named(load, cards, named):
    with pytest.warns(PviWarning, match=named):
        mesh = load("a.inp", STRIP + cards)
    assert (len(mesh.cells), faces(mesh), cells(mesh)) == (3, {}, {})


def exodus(path, points, kind, **variables):
    with netcdf_file(path, "w") as file:
        for name, values in {"coord": np.transpose(points), **variables}.items():
            shape = {f"{name}_{k}": size for k, size in enumerate(np.shape(values))}
            for dimension, size in shape.items():
                file.createDimension(dimension, size)
            variable = file.createVariable(name, "d" if name == "coord" else "i", list(shape))
            variable[:] = values
            variable.elem_type = kind
    return read(path)


@pytest.mark.parametrize(
    ("kind", "axes", "side", "centre"),
    [
        ("SHELL4", 2, 3, [0.5, 0]),
        ("SHELL4", 3, 6, [0, 0.5]),
        ("QUAD4", 3, 3, [0.5, 1]),
        ("TRI3", 2, 3, [0.5, 0.5]),
        ("TRI3", 3, 3, [0.5, 0]),  # Cubit counts a top and a bottom first,
        ("TRI3", 3, 4, [1, 0.5]),
        ("TRI3", 3, 2, [1, 0.5]),  # and libMesh does not.
    ],
)
def test_the_sides_of_exodus_shells(tmp_path, kind, axes, side, centre):
    table = [[1, 2, 3], [1, 3, 4]] if kind == "TRI3" else [[1, 2, 3, 4]]
    sets = {"connect1": table, "elem_ss1": [1], "side_ss1": [side]}
    assert faces(exodus(tmp_path / "a.e", CUBE[:4, :axes], kind, **sets)) == {1: [centre]}


def test_exodus_polytopes_and_omissions(tmp_path):
    polygons = {"connect1": [1, 2, 3, 1, 3, 4], "ebepecnt1": [3, 3]}
    with pytest.warns(PviWarning) as caught:
        mesh = exodus(tmp_path / "a.e", SQUARE, "NSIDED", ss_prop1=[8], els_prop1=[9], **polygons)
    assert mesh.measures.tolist() == [0.5, 0.5]
    assert [str(w.message).rpartition(" ")[2] for w in caught] == ["9.", "8."]
    walls = {"fbconn1": [1, 2, 4, 1, 2, 5, 2, 4, 5, 1, 4, 5], "fbepecnt1": [3] * 4}
    solid = {"eb_prop1": [1], "facconn1": [1, 2, 3, 4], "ebepecnt1": [4]}
    mesh = exodus(tmp_path / "a.e", CUBE, "NFACED", **walls, **solid)
    assert mesh.measures == pytest.approx([1 / 6])


def record(*integers):
    return "".join(f"{integer:10}" for integer in integers) + "\n"


def universal(data_sets):
    nodes = (record(i, 1, 1, 11) + f"{x} {y} 0D0\n" for i, (x, y) in enumerate(SQUARE, 1))
    beam = record(1, 11, 2, 1, 7, 2) + record(0, 1, 1) + record(4, 1)
    elements = beam + record(5, 44, 2, 3, 7, 4) + record(1, 2, 3, 4) + data_sets.pop(2412, "")
    data_sets = {2411: "".join(nodes), 2412: elements, **data_sets}
    return "".join(f"    -1\n{kind:6}\n{body}    -1\n" for kind, body in data_sets.items())


def group(number, name, *members):
    return record(number, 0, 0, 0, 0, 0, 0, len(members)) + f"{name}\n" + record(*sum(members, ()))


@pytest.mark.parametrize(("kind", "rest"), [(2467, (0, 0)), (2477, (0, 0)), (2430, ())])
def test_unv_groups(load, kind, rest):
    groups = (
        group(1, "wall left", (8, 1, *rest))
        + group(2, "1 floor", (7, 1, *rest), (7, 2, *rest))
        + group(3, "1", (8, 5, *rest))
    )
    mesh = load("a.unv", universal({kind: groups}))
    assert faces(mesh) == {"wall left": [[0, 0.5]], "1 floor": [[0.5, 0]]}
    assert [(g.number, g.name) for g in mesh.cell_groups] == [(1, "1")]


def test_unv_materials_and_omissions(load):
    assert cells(load("a.unv", universal({}))) == {3: [0]}
    mass = record(6, 161, 1, 1, 7, 1) + record(2)
    with pytest.warns(PviWarning, match="1 of type 161"), pytest.warns(PviWarning, match="Weight"):
        load("a.unv", universal({2412: mass, 2467: group(1, "Weight", (8, 6, 0, 0))}))


@pytest.mark.parametrize("incomplete", [0, 1])
@pytest.mark.parametrize("shape", ["quadrilateral", "tetrahedron", "prism", "hexahedron"])
def test_quadratic_cells_as_gmsh_exports_them(tmp_path, shape, incomplete):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        for name, value in {"General.Terminal": 0, "Mesh.MeshSizeMin": 1}.items():
            gmsh.option.setNumber(name, value)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
        gmsh.option.setNumber("Mesh.RecombineAll", shape in ("quadrilateral", "hexahedron"))
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 2)
        if shape != "quadrilateral":
            gmsh.model.occ.extrude([(2, 1)], 0, 0, 1, [1], recombine=shape != "tetrahedron")
        gmsh.model.occ.synchronize()
        for curve in range(1, 5):
            gmsh.model.mesh.setTransfiniteCurve(curve, 3)
        gmsh.model.mesh.setTransfiniteSurface(1)  # Otherwise some triangles are not recombined.
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(2)
        # Gmsh crashes as it writes prisms for Medit.
        names = ["a.unv", "a.inp", "a.bdf", "a.mesh"][: 3 if shape == "prism" else 4]
        for name in names:
            gmsh.write(str(tmp_path / name))
    finally:
        gmsh.finalize()
    warnings.filterwarnings("ignore", "the mesh has higher-order")
    for name in names:
        assert read(tmp_path / name).measures.sum() == pytest.approx(2, rel=1e-5), name


def test_med_polyhedra_families_and_fields(tmp_path):
    """The layout is the one that MEDCoupling writes. The cell is a tetrahedron in the cube."""
    with h5py.File(tmp_path / "a.med", "w") as file:
        step = file.create_group("ENS_MAA/m/-1-1")
        file.create_group("ENS_MAA/other")
        step["NOE/COO"], step["MAI/TR3/NOD"] = CUBE.T.ravel(), [1, 1, 2, 2, 4, 5]
        step["NOE/COO"].attrs["NBR"], step["MAI/TR3/NOD"].attrs["NBR"] = 8, 2
        step["MAI/TR3/FAM"] = [-1, -2]
        step["MAI/POE/NOD"] = [1, 2, 4, 1, 2, 5, 2, 4, 5, 1, 4, 5]
        step["MAI/POE/INN"], step["MAI/POE/IFN"] = [1, 4, 7, 10, 13], [1, 5]
        for number in (-1, -2):
            file.create_group(f"FAS/m/ELEME/F{number}").attrs["NUM"] = number
        file["FAS/m/ELEME/F-1/GRO/NOM"] = np.frombuffer("entrée".encode().ljust(80), "i1")
        file["CHA/k/0/MAI.POE/MED_NO_PROFILE_INTERNAL/CO"] = [2.5]
        file["CHA/k"].attrs.update(MAI=np.bytes_("m"), NCO=1)
    with pytest.warns(PviWarning, match="meshes other than 'm': other"):
        mesh = read(tmp_path / "a.med")
    assert mesh.measures == pytest.approx([1 / 6])
    assert faces(mesh) == {"entrée": [[0.333333333, 0.333333333, 0]]}
    assert {name: array.values.tolist() for name, array in mesh.arrays.items()} == {"k": [2.5]}


MEDIT = """MeshVersionFormatted 1
Dimension 2
Identifier "from a remesher, 4 Vertices"
Vertices 4
500000.1 5000000.1 0
500001.3 5000000.1 0
500001.3 5000001.2 0
500000.1 5000001.2 0
Edges
1
1 2 5
RequiredEdges
1
1
Triangles
2
1 2 3 1
1 3 4 2
End
"""


def test_medit_text_keeps_double_precision(load):
    mesh = load("a.mesh", MEDIT)
    assert mesh.measures == pytest.approx([0.66, 0.66], rel=1e-8)
    assert (cells(mesh), list(faces(mesh))) == ({1: [0], 2: [1]}, [5])
    with pytest.raises(InputError, match="truncated"):
        load("a.mesh", MEDIT.replace("1 3 4 2\nEnd", ""))


@pytest.mark.parametrize(("order", "version"), [("<", 1), (">", 2), ("<", 3), (">", 4)])
def test_binary_medit(tmp_path, order, version):
    real, address, whole = {1: "fii", 2: "dii", 3: "dqi", 4: "dqq"}[version]
    data = struct.pack(f"{order}ii", 1, version)
    for code, layout, values in [
        (3, "i", [2]),
        (4, whole + (2 * real + whole) * 3, [3, 0, 0, 0, 3, 0, 0, 0, 1, 0]),
        (15, 2 * whole, [1, 1]),  # RequiredVertices
        (6, 5 * whole, [1, 1, 2, 3, 9]),
    ]:
        record = struct.Struct(f"{order}i{address}{layout}")
        data += record.pack(code, len(data) + record.size, *values)
    (tmp_path / "a.meshb").write_bytes(data + struct.pack(f"{order}i{address}", 54, 0))
    mesh = read(tmp_path / "a.meshb")
    assert (mesh.measures.tolist(), cells(mesh)) == ([1.5], {9: [0]})
    (tmp_path / "a.meshb").write_bytes(data[:-2])
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path / "a.meshb")


def test_tensors_as_dolfinx_and_others_pad_them(tmp_path):
    square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    tensor = dolfinx.fem.Function(dolfinx.fem.functionspace(square, ("DG", 0, (2, 2))), name="K")
    tensor.x.array[:] = [2, 0, 0, 3] * 2
    text = dolfinx.io.XDMFFile.Encoding.ASCII
    with dolfinx.io.XDMFFile(square.comm, tmp_path / "a.xdmf", "w", text) as file:
        file.write_mesh(square)
        file.write_function(tensor)
        square.name = "second"
        file.write_mesh(square)
    with pytest.warns(PviWarning, match="further meshes: second"):
        assert read(tmp_path / "a.xdmf").arrays["K"].values[0].tolist() == [[2, 0], [0, 3]]
    padded = {"K": [[[2.0, 1, 0, 1, 0, 0, 0, 0, 0]]]}
    meshio.Mesh(SQUARE, [("quad", [range(4)])], cell_data=padded).write(tmp_path / "b.xdmf")
    assert read(tmp_path / "b.xdmf").arrays["K"].values.tolist() == [[[2, 1], [1, 0]]]


SAMPLES = {
    "a.bdf": PLATE + "CORD2C,1,,0.,0.,0.,0.,0.,1.\n,1.,0.,0.\nGRID,7,1,1.,2.,0.\n",
    "a.inp": PART + "*Surface, name=S\nA.1, S1\nSet-1,\n",
    "a.unv": universal({2467: group(1, "wall", (8, 1, 0, 0), (7, 2, 0, 0))}),
    "a.mesh": MEDIT,
}


@pytest.mark.parametrize("name", SAMPLES)
def test_damage_raises_only_input_errors(load, name):
    random = np.random.default_rng(0)
    words = re.split(r"([\s,=]+)", SAMPLES[name])
    spoilers = ["", "0", "1", "-1", "7", "2.5", "99999999999", "1e999", "nan", "x", "\n", "*", ","]
    outcomes = set()
    for _ in range(80):
        changes = dict(zip(random.choice(len(words), 2), random.choice(spoilers, 2), strict=True))
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", PviWarning)
            try:
                load(name, "".join(changes.get(at, word) for at, word in enumerate(words)))
                outcomes.add("read")
            except InputError:
                outcomes.add("refused")
    assert outcomes == {"read", "refused"}
