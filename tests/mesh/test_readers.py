"""Each format's own features, on files that are typed here or written by other programs."""

import meshio
import numpy as np
import pytest
from mesh.samples import CUBE, SQUARE, TEXTS, assert_sound, boundary_measure, tagged_solids, tags
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

from pvi_dolfinx.exceptions import InputError, PviWarning
from pvi_dolfinx.mesh.formats import read
from pvi_dolfinx.output.meshes import write

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def typed(folder, name, text):
    (folder / name).write_text(text)
    return read(folder / name)


def members(groups):
    return {group.number: group.members.tolist() for group in groups}


def test_typ1_takes_hanging_nodes_from_its_edges(tmp_path):
    mesh = typed(tmp_path, "a.typ1", TEXTS[".typ1"])
    assert mesh.cells.sizes.tolist() == [3, 3, 5]
    with pytest.warns(PviWarning, match="hanging"):
        bare = typed(tmp_path, "a.typ1", TEXTS[".typ1"].split("all edges")[0])
    assert boundary_measure(bare) == pytest.approx(boundary_measure(mesh))


def test_fvca6_is_told_from_gmsh_by_content(tmp_path):
    mesh = typed(tmp_path, "a.MSH", TEXTS[".msh"])
    assert mesh.measures == pytest.approx([0.25])
    assert members(mesh.cell_groups) == {4: [0]}


def test_off_with_colours(tmp_path):
    text = "COFF 3 1 0\n0 0 2 9 9 9 1\n1 0 2 9 9 9 1\n0 1 2 9 9 9 1\n3 0 1 2 0.5 0.5 0.5\n"
    assert typed(tmp_path, "a.off", text).measures.tolist() == [0.5]


def test_obj_with_textures_and_relative_indices(tmp_path):
    text = "v 0 0 0\nv 1 0 0\nv 1 1 0\nvn 0 0 1\nf -3//1 -2//1 -1//1\nv 0 1 0\nf 1/1 3 \\\n4/3\n"
    assert typed(tmp_path, "a.obj", text).measures.tolist() == [0.5, 0.5]


def test_triangles_pair_of_files(tmp_path):
    (tmp_path / "a.1.node").write_text("4 2 0 1\n1 0 0 1\n2 1 0 1\n3 1 1 1\n4 0 1 1\n")
    mesh = typed(tmp_path, "a.1.ele", "2 3 1\n1 1 2 3 8.0\n2 1 3 4 6.0\n")
    assert members(mesh.cell_groups) == {6: [1], 8: [0]}
    with pytest.raises(InputError, match=r"b\.ele: .*b\.node: cannot be read"):
        typed(tmp_path, "b.ele", "1 0")


def test_vtk_voxels(tmp_path):
    text = "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 2\n"
    mesh = typed(tmp_path, "a.vtk", text + "ORIGIN 0 0 0\nSPACING 1 2 3\n")
    assert_sound(mesh)
    assert mesh.measures == pytest.approx([6, 6])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtu", {}),
        ("a.vtk", {}),
        *(("a.xdmf", {"data_format": form}) for form in ("HDF", "XML", "Binary")),
    ],
)
def test_meshio_files_with_mixed_cells_and_tags(tmp_path, name, options):
    points = np.vstack([CUBE, [0.5, 0.5, 4]])
    cells = [("quad", [[0, 1, 2, 3]]), ("hexahedron", [range(8)]), ("pyramid", [range(4, 9)])]
    data = {"heat": [[1.0], [2.0], [3.0]], "cell_id": [[0], [1], [2]], "material": [[9], [5], [6]]}
    meshio.Mesh(points, cells, cell_data=data).write(tmp_path / name, **options)
    mesh = read(tmp_path / name)
    assert mesh.measures == pytest.approx([1, 1])
    assert members(mesh.cell_groups) == {5: [0], 6: [1]}
    assert tags(mesh)[-1] == ("faces", 9, "", 1, 0.5, 0.5, 0)


@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf"])
def test_higher_order_is_reduced_to_corners(tmp_path, name):
    points = np.pad([*SQUARE[:3], [0.5, -0.1], [1, 0.5], [0.5, 0.5]], ((0, 0), (0, 1)))
    meshio.Mesh(points, [("triangle6", [range(6)])]).write(tmp_path / name)
    with pytest.warns(PviWarning, match="higher-order"):
        assert read(tmp_path / name).measures.tolist() == [0.5]


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "hexahedron"])
def test_dolfinx_files_with_mesh_tags(tmp_path, shape):
    from mpi4py import MPI  # isort: skip
    from dolfinx import io
    from dolfinx import mesh as dm

    sides = [2, 2, 2] if shape == "hexahedron" else [2, 2]
    create = dm.create_unit_cube if len(sides) == 3 else dm.create_unit_square
    source = create(MPI.COMM_SELF, *sides, cell_type=dm.CellType[shape])
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(source)
        for number, dim, bound in ((3, len(sides), 0.6), (4, len(sides) - 1, 0.1)):
            source.topology.create_connectivity(dim, len(sides))
            entities = dm.locate_entities(source, dim, lambda x, bound=bound: x[0] < bound)
            marked = dm.meshtags(source, dim, entities, np.full_like(entities, number))
            marked.name = f"tags of dimension {dim}"
            file.write_meshtags(marked, source.geometry)
    mesh = read(tmp_path / "a.xdmf")
    assert_sound(mesh)
    assert [row[:5] for row in tags(mesh)] == [("cells", 3, "", 0.5, 0.125), ("faces", 4, "", 1, 0)]
    (tmp_path / "a.h5").write_bytes((tmp_path / "a.h5").read_bytes()[:900])
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path / "a.xdmf")


def test_unknown_missing_and_empty_files(tmp_path):
    with pytest.raises(InputError, match=r"Did you mean '\.typ2'"):
        typed(tmp_path, "a.tyq2", "1")
    with pytest.raises(InputError, match="empty"):
        typed(tmp_path, "a.typ2", "")
    with pytest.raises(InputError, match="cannot be read"):
        read(tmp_path / "absent.vtu")


@pytest.mark.parametrize("name", ["ascii.vtk", "binary.vtk", "packed.vtu"])
def test_polyhedra_as_vtk_saves_them(tmp_path, name):
    mesh = tagged_solids()
    write(tmp_path / "a.vtu", mesh)
    source = vtkXMLUnstructuredGridReader()
    source.SetFileName(str(tmp_path / "a.vtu"))
    source.Update()
    source.GetOutput().GetPoints().GetData().GetRange(-1)  # Gives the points metadata.
    writer = vtkXMLUnstructuredGridWriter() if name == "packed.vtu" else vtkUnstructuredGridWriter()
    if name == "binary.vtk":
        writer.SetFileTypeToBinary()
    writer.SetInputData(source.GetOutput())
    writer.SetFileName(str(tmp_path / name))
    writer.Write()
    assert tags(read(tmp_path / name)) == tags(mesh)
