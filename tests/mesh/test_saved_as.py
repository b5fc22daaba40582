"""Text files as editors save them, and damaged files."""

import re
import warnings

import meshio
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from mesh.samples import TEXTS, assert_same, tagged_plate, tagged_solids

from pvi_dolfinx.exceptions import InputError, PviWarning
from pvi_dolfinx.mesh.formats import read
from pvi_dolfinx.output.meshes import write

OWN = ["a.typ1", "fvca6.msh", "a.typ2", "a.off", "a.obj", "a.node", "a.ele", "a.xdmf"]
FOREIGN = ["gmsh.msh", "a.vtk", "a.vtu"]  # Each reading starts a process, so these get fewer.


@pytest.fixture
def path(request, tmp_path):
    """A clean text file with the coordinate -0.125 or 0.125 in it."""
    path = tmp_path / request.param
    if path.name in ("a.typ1", "fvca6.msh"):
        path.write_text(TEXTS[path.suffix])
    elif path.suffix in (".xdmf", ".vtu"):
        points = [[-1.5, 0, 0], [0.125, 0, 0], [0, 1, 0]]
        options = {"binary": False} if path.suffix == ".vtu" else {"data_format": "XML"}
        meshio.Mesh(points, [("triangle", [[0, 1, 2]])]).write(path, **options)
        path.write_text(re.sub(r"1\.250*e-01", "0.125", path.read_text()))
    else:
        write(path, tagged_solids() if path.suffix in (".node", ".ele") else tagged_plate())
    return path


def retyped(text):
    """With a pasted minus sign and a Fortran exponent."""
    return re.sub(r"-(?=[01]\.)", "−", text).replace("0.125", "1.25D-01")


def loose(text):
    """In upper case, with comments, blank lines and tabs."""
    if text.startswith("<"):
        return text.replace(">\n", ">\n\n<!-- a comment -->\n")
    first, *lines = text.upper().splitlines()
    lines = [" " + line.replace(" ", " \t") + " " for line in lines]
    return "\n\n".join([first, *lines[:5], "# a comment, 1,5", *lines[5:]])


FORMS = {
    "byte-order mark": lambda text: retyped(text).encode("utf-8-sig"),
    "UTF-16": lambda text: loose(retyped(text)).replace("\n", "\r\n").encode("utf-16"),
    "code page": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": lambda text: text.rstrip().replace("\n", "\r").encode("utf-16-be"),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("path", OWN + FOREIGN, indirect=True)
def test_the_way_of_saving_changes_nothing(path):
    text, clean = path.read_text(), read(path)
    for form in FORMS.values():
        path.write_bytes(form(text))
        assert_same(read(path), clean)


@pytest.mark.parametrize("path", [n for n in OWN + FOREIGN if n != "a.ele"], indirect=True)
def test_decimal_comma_is_named(path):
    path.write_text(path.read_text().replace("0.125", "0,125"))
    with pytest.raises(InputError, match=r"0,125.*decimal comma"):
        read(path)


COUNTS = {
    "a.typ1": r"(?<=triangles\n)2",
    "fvca6.msh": r"(?<=->faces )1",
    "a.typ2": r"(?<=Vertices\n)6",
    "a.off": r"(?<=OFF\n6 )3",
    "a.node": r"\A12",
    "a.ele": r"\A4",
    "a.xdmf": r'(?<=Dimensions=")3',
    "gmsh.msh": r"(?<=\$Nodes\n)6",
    "a.vtk": r"(?<=POINTS )6",
    "a.vtu": r'(?<=NumberOfPoints=")3',
}


@pytest.mark.parametrize("path", COUNTS, indirect=True)
def test_count_larger_than_the_file(path):
    path.write_text(re.sub(COUNTS[path.name], "2000000000", path.read_text()))
    with pytest.raises(InputError, match="larger than the file could hold"):
        read(path)


@pytest.mark.parametrize("path", [n for n in OWN + FOREIGN if n != "a.obj"], indirect=True)
def test_truncated_file(path):
    raw = path.read_bytes()
    path.write_bytes(raw[: raw.rindex(b"\n", 0, 3 * len(raw) // 4) + 1])
    with pytest.raises(InputError, match="truncated"):
        read(path)


WORDS = [
    b"",
    b"0",
    b"1",
    b"-1",
    b"7",
    b"2.5",
    b"99999999999",
    b"1e999",
    b"nan",
    b"x",
    b"\n",
    b"\0\xff",
]
EDITS = st.lists(st.tuples(st.integers(0, 10**4), st.sampled_from(WORDS)), min_size=1, max_size=3)


@pytest.mark.parametrize("path", OWN + FOREIGN, indirect=True)
def test_damage_raises_only_input_errors(path, capfd):
    words = re.split(rb'([\s"]+)', path.read_bytes())

    @settings(
        max_examples=5 if path.name in FOREIGN else 40,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=[HealthCheck.too_slow],
    )
    @given(EDITS)
    def damage(edits):
        changes = {at % len(words): word for at, word in edits}
        path.write_bytes(b"".join(changes.get(at, word) for at, word in enumerate(words)))
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", PviWarning)
            try:
                read(path)
            except InputError as error:
                assert str(error).startswith(str(path))

    capfd.readouterr()
    damage()
    assert capfd.readouterr() == ("", "")
