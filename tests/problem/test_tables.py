import pickle

import numpy as np
import openpyxl
import pytest

import pvi_dolfinx as pvi
from pvi_dolfinx.exceptions import StateError
from pvi_dolfinx.mesh.points import cone_quadrature
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.formulas.parser import derivative, parse
from pvi_dolfinx.problem.names import namespace, read_table
from pvi_dolfinx.stack import MPI

ROWS = [[0, 1.5], [0.5, -2.25], [1, 1e-3]]
BOX = np.array([[0.0, 0.0], [1.0, 1.0]])


def inner_points(source="hexagonal:4"):
    return next(cone_quadrature(pvi.load_mesh(source), 2)).points


@pytest.mark.parametrize(
    "raw",
    [
        b"t,rain\n0,1.5\n0.5,-2.25\n1,1e-3",
        "Gauge 7, Zürich\r\n\r\nt;rain (m²)\r\n0;1,5\r\n;\r\n0,5;−2,25\r\n1;0,001\r\n".encode(
            "utf-16"
        ),
        "sep=;\nZeit;Höhe;\n0;1.5;\n0.5;-2.25;\n1;1D-3;\n".encode("cp1252"),
        b'\xef\xbb\xbf"0","1,5"\n"0,5","-2,25"\n"1","0,001"\n',
        b"# t rain\n  0   1.5\n  .5 -2.25  # wet\n  1  +1E-3\n",
        b"t\train\r0\t1,5\r0,5\t-2,25\r1\t0,001",
        b",0, 1.5\n,0.5, -2.25\n,,\n,1, 0.001\n",
        b"0,1.5,first\n0.5,-2.25,\n1,0.001\n",
        b'site,t,,f,note\n,s,,1/s,\nWell #1,0,,1.5,"a, b"\nO\'Hare,.5,,-2.25,"c\nd"\nB,1,,1e-3,',
        b"site\tt\tf\nNorth 1\t0\t1,5\n\t0,5\t-2,25\nSouth\t1\t0,001",
        b"Gauge 7 at noon\n0\t\t1.5\n0.5\t-2.25\n1\t\t0.001",
        b"0 1,5\n0,5 -2,25\n1 0,001",
    ],
)
def test_files_as_people_save_them(raw, tmp_path):
    (tmp_path / "rain.csv").write_bytes(raw)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(read_table(tmp_path / "rain.csv"))), ROWS
    )


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (b"t,f\n0,1\n1,n/a\n2,3", "line 3.*'n/a' is not a plain number"),
        (b"t,f\n0,\n1,2\n2,3", "line 2.*column 2: the cell is blank"),
        (b"0,NaN\n1,2\n2,3", "line 1.*'NaN'"),
        (b"x,y,f\n#N/A,0,1\n1,0,2\n0,1,3", "line 2.*'#N/A'"),
        (b"0,1\n#DIV/0!,2\n2,3", "line 2"),
        (b"0,1\n####,2\n2,3", "line 2"),
        (b",0,1\n1,0,2\n0,1,3", "line 1.*first cell is blank"),
        (b"0,1\n1,inf\n2,3", "line 2"),
        (b"0,1\n0,5,2\n1,3", "line 2.*decimal commas"),
        (b"0;1.234,5\n1;2.5", "line 2.*'2.5'"),
        (b"t\tload\n0\t500\n2\t1.250", "line 3.*may group thousands"),
        (b"0 500\n2 1.250", "line 2.*may group thousands"),
        (b"name,t,f\nA,,\nB,1,2\nC,2,3", "line 2.*blank"),
        (b"O,5,first\n1,2\n2,3", "line 1.*'O'"),
        (b"0 s,5 mm\n1,2\n2,3", "line 1.*'0 s'"),
        (b"day,t,f\n1.2.2024,0,1\n2.2.2024,1,2", "line 2.*column 1"),
        (b"t,f,g\n0,1,\n1,2,7\n2,3,", "line 3.*column 3 has a number"),
        (b'0,1,"\n1,2,"\n2,3,a\n3,4,b', "line 1: a quote"),
        (b"A,0,1\nB,1,2\nTotal,1,3", "line 3.*sums up"),
        (b"K,1,2\n90,5,\n95,5,6\n99,7,8", "line 2.*column 3: the cell is blank"),
        (b"0,1,2,3,4,5\n1,1,2,3,4,5", "matrix = true"),
        (b"0;1.234\n1;2.500", "may group thousands"),
        (b'0,"1,234"\n1,2', "may group thousands"),
        (b'0.5,"1,234"\n1,2', "both points and commas"),
        (b"2024-01-01,3\n2024-01-02,4", "dates and times as plain numbers"),
        (b"", "no line"),
        (b"PK\x03\x04", "workbook"),
        (b"\x93NUMPY\x01", "numpy cannot load"),
        (b"0,1", "shape"),
        (b"1,1\n0,2\n2,0\n1,3", "several values at 1"),
        (b"0,0,1\n0,1,1\n1,0,1\n0,0,2", r"two values at \(0, 0\)"),
    ],
)
def test_doubtful_files_are_refused(raw, message, tmp_path):
    (tmp_path / "f.csv").write_bytes(raw)
    with pytest.raises(pvi.InputError, match=f"tables.f: .*{message}"):
        namespace({}, {"f": tmp_path / "f.csv"})


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("source", ["hexagonal:4", "triangular:40"])
def test_grids_and_scattered_points(source, comm):
    rng = np.random.default_rng(0)
    x, y = (a.ravel() for a in np.meshgrid([0, 0.2, 0.7, 1], [0, 0.6, 1]))
    cloud = np.concatenate([np.column_stack([x, y]), rng.random((30, 2))]) * [1, 1e4]
    tables = {
        "bed": rng.permutation(np.column_stack([x, y, 1 + x * y])),
        "survey": np.column_stack([cloud, cloud @ [2, -3e-4]]),
        "rain": rng.permutation(ROWS),
    }
    names = namespace({"both": "bed(x, y) + survey(x, 1e4*y)"}, tables)
    field, points = Field("f", "both*rain(t) + rain(0.5)", names=names), inner_points(source)
    x, y = points.x.T
    np.testing.assert_allclose(
        field(points, 0.1), 0.75 * (1 + x * y + 2 * x - 3 * y) - 2.25, atol=1e-12
    )
    np.testing.assert_allclose(field.gradient(2)(points, 0.1).T, 0.75 * np.array([y + 2, x - 3]))


def test_a_series_with_a_jump_and_a_spike(tmp_path):
    rows = [[0, 0], [30, 1], [30, 5], [70, 5], [70.1, 9], [70.3, 5], [100, 4]]
    np.save(tmp_path / "rain.npy", rows[::-1])
    names = namespace({}, {"rain": tmp_path / "rain.npy"})
    switches, pulses, complete = Field("f", "x*rain(t)", names=names).timeline(100, BOX)
    np.testing.assert_allclose(parse("rain(t)", names)({"t": switches}), [[1, 5]])
    np.testing.assert_allclose(pulses, [[70, 70.1, 70.3]], atol=0.01)
    assert complete
    switches = Field("f", "rain(t/2) > 7", names=names).timeline(200, BOX).switches
    np.testing.assert_allclose(switches[:, 0], [60, 140.1, 140.4])
    assert derivative(parse("rain(2*t)", names), "t")({"t": 1.0}) == pytest.approx(2 / 30)


@pytest.mark.ranks(1, 2)
def test_going_outside_a_table(comm):
    names = namespace({}, {"k": [[0, 1], [0.5, 2]], "bed": [[0, 0, 1], [1, 0, 1], [0, 1, 1]]})
    points = inner_points()
    x = points.x[:, 0]
    for text in ("k(x)", "k(x) > 0", "k(2)", "where(k(t + 1) > 0, 1, 2)", "bed(x, y)"):
        with pytest.raises(pvi.InputError, match=r"f: (k|bed)\(.*outside the table, which covers"):
            Field("f", text, names=names)(points, 0)
    guarded = Field("f", "where(x < 0.5, k(x), 2) + (x < 0.5 and k(x) > 9)", names=names)
    np.testing.assert_allclose(guarded(points, 0), np.minimum(1 + 2 * x, 2))
    conductivity = Field("f", "k(u)", names=names, nonlinear=True)
    np.testing.assert_allclose(conductivity.linearised(points, 0, x / 2, None)[1], 2)
    with pytest.raises(StateError, match=r"u = 0\.\d+, is outside"):
        conductivity.at(points, 0, x, None)


def read(tmp_path, text, **options):
    (tmp_path / "f.csv").write_text(text)
    return read_table({"file": tmp_path / "f.csv", **options}).tolist()


def test_separators_of_thousands(tmp_path):
    assert read(tmp_path, "0;1.250,5\n1;2.000") == [[0, 1250.5], [1, 2000]]
    assert read(tmp_path, '0,"1,250.5"\n1,"2,000"') == [[0, 1250.5], [1, 2000]]
    assert read(tmp_path, "0;1 250,5\n1;2'000") == [[0, 1250.5], [1, 2000]]
    assert read(tmp_path, "0\t500\n1\t1.250", decimal=",") == [[0, 500], [1, 1250]]
    assert read(tmp_path, "0\t500\n1\t1.250", decimal=".") == [[0, 500], [1, 1.25]]
    assert read(tmp_path, "0 1.500\n1 1.250") == [[0, 1.5], [1, 1.25]]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("2\nt,f\n0,1\n1,2", 1),
        ("t,f\n0,1\n1,2\nSource: gauge", 4),
        ("A,0,1\n#2,0.5,7\nC,1,2", 2),
    ],
)
def test_a_doubtful_line_that_is_left_out_is_named(text, line, tmp_path):
    with pytest.warns(pvi.PviWarning, match=f"line {line}.* is taken for a"):
        assert read(tmp_path, text) == [[0, 1], [1, 2]]


@pytest.mark.parametrize(
    "text",
    [
        "Log,2024\nRain (mm),day,T,t [s]\n5,2024-01-01,,0\n6,2024-01-02,n/a,1",
        "# rain T day t\n5 9 1 0\n6 9 2 1",
        "rain (mm) T day t (s)\n5 9 1 0\n6 9 2 1",
    ],
)
def test_columns_by_heading(text, tmp_path):
    assert read(tmp_path, text, columns=["t", "rain"]) == [[0, 5], [1, 6]]
    assert read(tmp_path, text, columns=["t", 1]) == [[0, 5], [1, 6]]
    with pytest.raises(pvi.InputError, match="unknown column 'snow'"):
        read(tmp_path, text, columns=["t", "snow"])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,f,g\n0,1,2\n1,1,250,3", {"columns": ["t", "g"]}, "line 3.*4 cells"),
        ("t f g\n0 1 2\n1 3", {"columns": ["t", "f"]}, "line 3.*2 cells"),
        ("t,f,f\n0,1,2\n1,2,3", {"columns": ["t", "f"]}, "several are headed 'f'"),
        ("t,f\n0,1\n1,2", {"columns": "t"}, "a list of headings"),
        ("t,f\n0,1\n1,2", {"columns": [1, 3]}, "from 1 to 2"),
        ("t,f\n0,1\n1,2", {"colums": [1, 2]}, "Did you mean 'columns'"),
    ],
)
def test_a_choice_of_columns_that_is_unsafe(text, options, message, tmp_path):
    with pytest.raises(pvi.InputError, match=message):
        read(tmp_path, text, **options)


SURFACE = [[90, 0.5, 1], [90, 1, 2], [90, 2, 3], [110, 0.5, 4], [110, 1, 5], [110, 2, 6]]


@pytest.mark.parametrize(
    ("top", "options"),
    [
        (",0.5,1,2", {}),
        ("Volatility\n,Maturity,,\nStrike,0.5,1,2", {}),
        ("0,0.5,1,2", {"matrix": True}),
    ],
)
def test_a_matrix_with_its_axes(top, options, tmp_path):
    assert read(tmp_path, f"{top}\n90,1,2,3\n110,4,5,6", **options) == SURFACE


@pytest.mark.ranks(1, 2)
def test_a_workbook_in_a_problem_file(comm, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    for title, rows in {
        "gauge": [["site", "rain", None, "t"], [None, "mm"], ["A", 1.125, None, 0], [0, "3", 0, 1]],
        "vol": [[None, 0.5, 1, 2], [90, 1, 2, 3], [110, 4, 5, 6]],
    }.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    (tmp_path / "data").mkdir()
    book.save(tmp_path / "data/book.xlsx")
    (tmp_path / "p.toml").write_text(
        '[tables]\nvol = { sheet = "vol", file = "data\\book.xlsx" }\n'
        '[tables.rain]\nfile = "data\\book.xlsx"\ncolumns = ["t", "rain"]'
    )
    with pytest.warns(pvi.PviWarning, match="gauge, vol, the first is read"):
        tables = pvi.load_problem(tmp_path / "p.toml").tables
    assert tables["rain"].tolist() == [[0, 1.125], [1, 3]]
    assert tables["vol"].tolist() == SURFACE


def test_pandas_and_records():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(SURFACE, columns=["K", "T", "vol"])
    for source in (
        frame,
        frame.assign(note="ok"),
        frame.set_index(["K", "T"])["vol"],
        frame.set_index(["K", "T"]).assign(note="ok"),
        frame.pivot(index="K", columns="T", values="vol"),
        pd.DataFrame(SURFACE),
        {"data": frame[["vol", "T", "K"]].set_index("K"), "columns": ["K", "T", "vol"]},
        {"data": frame[["vol", "T", "K"]].to_records(), "columns": ["K", "T", "vol"]},
    ):
        assert read_table(source).tolist() == SURFACE
    problem = pvi.ObstacleProblem(tables={"f": pd.Series([1, 3], index=[0.0, 2.0])})
    assert parse("f(t)", problem.names)({"t": 0.5}) == 1.5
    for series, message in [
        (pd.Series([None, 1, 2]), "row 1.*'NaN'"),
        (pd.Series([1, 2], pd.date_range("2024-01-01", periods=2)), "row 1.*dates"),
    ]:
        with pytest.raises(pvi.InputError, match=message):
            read_table(series)


@pytest.mark.parametrize("top", ["y,x,z\nm,m,m", "y (m),x (m),z (m)", "y [m],x [m],z [m]"])
def test_units_do_not_hide_the_order_of_columns(top, tmp_path):
    with pytest.warns(pvi.PviWarning, match="count by position"):
        read(tmp_path, f"{top}\n0,0,5\n1,0,6\n0,1,7")


def test_columns_that_seem_out_of_order(tmp_path):
    (tmp_path / "bed.csv").write_text("depth,x,y\n5,0,0\n6,1,0\n7,0,1")
    with pytest.warns(pvi.PviWarning, match="headed depth, x, y, but count by position"):
        read_table(tmp_path / "bed.csv")


def test_names_of_tables():
    for arguments, message in [
        (({}, {"Exp": ROWS}), "reserved"),
        (({"k": 1}, {"k": ROWS}), r"in \[define\] too"),
        (({"a": "k"}, {"k": ROWS}), r"Call it, as in k\(x\)"),
        (({"a": "k(x, y)"}, {"k": ROWS}), "takes 1 argument"),
        (({}, {}, {"k": 3}), "name of an array"),
    ]:
        with pytest.raises(pvi.InputError, match=message):
            namespace(*arguments)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("source", ["triangular:3", "cartesian:3", "voronoi:4", "polyhedra"])
def test_arrays_of_the_mesh(source, comm, tmp_path):
    """A VTU file with an array on cells and two on vertices, written by meshio."""
    meshio = pytest.importorskip("meshio")
    box = [[0] * 3, [1] * 3] if source == "polyhedra" else None
    whole = pvi.load_mesh("cartesian:2" if box else source, box, comm=MPI.COMM_SELF).polytopes
    d = whole.dim
    x = np.pad(whole.vertices, ((0, 0), (0, 3 - d)))
    if box:
        corners = np.sort(whole.cell_vertices().values.reshape(-1, 8))
        order = np.argsort(x[corners] @ [1, 10, 100], axis=1)[:, [0, 1, 3, 2, 4, 5, 7, 6]]
        blocks = [("hexahedron", np.take_along_axis(corners, order, axis=1))]
    else:
        blocks = []
        for k, centre in enumerate(whole.centres):
            ring = whole.cell_vertices()[k]
            ring = ring[np.argsort(np.atan2(*(whole.vertices[ring] - centre).T))]
            blocks.append(({3: "triangle", 4: "quad"}.get(len(ring), "polygon"), ring[None]))
    by_cell = 1 + whole.centres @ [1, 2, 3][:d]
    meshio.Mesh(
        x,
        blocks,
        point_data={"height": 1 + x @ [1, 2, 3], "wind": x},
        cell_data={"rock": np.split(by_cell, len(blocks))},
    ).write(path := tmp_path / f"mesh{comm.rank}.vtu")
    points = inner_points(comm.bcast(path))
    names = namespace({}, {}, {"k": "rock", "h": "height", "b": "wind", "typo": "rok"})
    k = 1 + points.mesh.polytopes.centres[points.cells] @ [1, 2, 3][:d]
    h = 1 + points.x @ [1, 2, 3][:d]
    np.testing.assert_allclose(Field("f", "k", "tensor", names)(points, 0), k)
    np.testing.assert_allclose(Field("f", by_cell, "tensor")(points, 0), k)
    np.testing.assert_allclose(Field("f", "2*k + h*t", names=names)(points, 3), 2 * k + 3 * h)
    np.testing.assert_allclose(Field("f", "b", "vector", names)(points, 0), points.x)
    slopes = Field("f", "k + h", names=names).gradient(d)(points, 0)
    np.testing.assert_allclose(slopes, np.broadcast_to([1, 2, 3][:d], slopes.shape))
    for value, message in [
        ("typo", "Did you mean 'rock'"),
        ("2*b", "scalars"),
        (k[:0], "not a datum"),
        (np.ones(999), "has .* cells"),
    ]:
        with pytest.raises(pvi.InputError, match=message):
            Field("f", value, names=names)(points, 0)
