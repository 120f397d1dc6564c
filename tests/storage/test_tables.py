"""Start tables are read as people save them, or refused with the line and the cause."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dkrun.errors import InputError
from dkrun.storage.tables import read_table

X, RHO = [0.125, 0.375, 0.625, 0.875], [1.5, 3.0, 0.25, 2.0]
PAIRS = np.column_stack([X, RHO])


def table(head, row):
    """The lines of `head`, and then `row` filled in for each cell."""
    rows = (row.format(i=i, n=i + 1, x=X[i], rho=RHO[i]) for i in range(4))
    return "\n".join([*head.splitlines(), *rows]) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "a.csv")

    return read


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("density,x", "{rho},{x}"),
        ("ρ;x", "{rho};{x}"),
        ("rho_prey,x", "{rho},{x}"),
        ("# x rho", "{x} {rho}"),
        ("# rho x\n# saved by NumPy", "{rho} {x}"),
        ("# rho x", "{rho},{x}"),
        ("# rho, x", "{rho} {x}"),
        ("# rho (1/mm)  x (mm)", "{rho}  {x}"),
        ("Density [1/µm]\tPosition / µm", "{rho}\t{x}"),
        ("density,x\n1/mm,mm", "{rho},{x}"),
        (",x,density", "{i},{x},{rho}"),
        ("\tdensity\tx", "{i}\t{rho}\t{x}"),
        ("Unnamed: 0,x,u", "{i},{x},{rho}"),
        ('"","x","density"', '"{n}",{x},{rho}'),
        ("x,density,error", "{x},{rho},0.1"),
        ("x,density,notes", "{x},{rho},"),
        ("x,density,notes", "{x},{rho},#N/A"),
        ("x,u,notes", "{x},{rho},{i}"),
        ("x,notes,density", '{x},"two\n""lines""",{rho}'),
        ('A 5" dish\n"open title', "{x},{rho}"),
        ("site,x,density", '"pond #{n}, east",{x},{rho}'),
        ("", "{x},{rho},seen twice; see {n}"),
        ("", "{x} {rho} pond"),
        (",,\n,x,density", ",{x},{rho}"),
        ("Run 3", "{x} {rho}"),
        ("N,1000\nTemperature,20", "{x},{rho}"),
        ("2024 survey\nx density", "{x} {rho}"),
        ("2024,\nx,density", "{x},{rho}"),
        ("sep=;\nx;density", "{x};{rho}"),
        # Titles and comments that resemble a header or an error cell.
        ("# density profile", "{x} {rho}"),
        ("# density against x", "{x} {rho}"),
        ("# x and density", "{x} {rho}"),
        ("See note", "{x} {rho}"),
        ("Density, x in mm", "{x},{rho}"),
        ("#N/A cells were removed\n#####", "{x},{rho} # checked"),
    ],
)
def test_positions_and_densities_are_found(read, head, row):
    np.testing.assert_array_equal(read(table(head, row)), PAIRS, strict=True)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        (",density", "{i},{rho}"),
        (",0", "{i},{rho}"),
        ("cell,rho", "{n},{rho}"),
        ("density,notes", "{rho},pond {n}"),
        ("density,notes", "{rho},"),
        ("x,density", ",{rho}"),
        ("4 cells\ndensity", "{rho}"),
        ("Start of run 3", "{rho}"),
        ("", "{rho},"),
    ],
)
def test_a_density_alone_is_found(read, head, row):
    np.testing.assert_array_equal(read(table(head, row)), RHO, strict=True)


@pytest.mark.parametrize(
    ("head", "row"), [("", "{x}"), ("# initial density", "{x}"), ("density,notes", "{x},")]
)
def test_a_density_may_rise_evenly(read, head, row):
    np.testing.assert_array_equal(read(table(head, row)), X)


@pytest.mark.parametrize(
    "text",
    [
        "1,2,3\n2,0,6\n",
        ",0,1,2\n0,1,2,3\n1,2,0,6\n",
        "# rows x columns\n1 2 3\n2 0 6\n",
        "x0,x1,x2\n1,2,3\n2,0,6\n",
        "density\n1,2,3,low\n2,-0,6\n",
    ],
)
def test_a_matrix_keeps_its_columns(read, text):
    assert read(text).tobytes() == np.array([[1.0, 2, 3], [2, 0, 6]]).tobytes()


def test_a_label_of_two_words_does_not_shift_the_density_to_another_column(read):
    assert read(table("x initial density error note", "{x} {rho} 0.1 left edge")).shape == (4, 3)


def test_a_declared_separator_or_a_whole_number_settles_what_a_comma_means(read):
    np.testing.assert_array_equal(read("sep=;\n1,5\n2,25\n"), [1.5, 2.25])
    np.testing.assert_array_equal(read("density\n1,5\n2,25\n0\n"), [1.5, 2.25, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("x,density", "{x},"), r"line 2: column 2 \(density\) is empty"),
        (table("x,density", "{x}"), r"line 2: column 2 \(density\) is empty"),
        (table("density\tx", "\t{x}"), r"line 2: column 1 \(density\) is empty"),
        (table("x,density,error", "{x},,0.1"), r"line 2: column 2 \(density\) is empty"),
        (table("x,u,error", "{x},,0.1"), r"line 2: column 2 \(u\) is empty"),
        (table("# x rho", "{x}"), r"line 2: column 2 \(rho\) is empty"),
        (table(",density", "{i},"), r"line 2: column 2 \(density\) is empty"),
        (table("where,density", "{rho},"), r"line 2: column 2 \(density\) is empty"),
        (table("density x", "{x}"), "density seems to be missing"),
        (table("x,u", "{x},"), r"line 2: column 2 \(u\) is empty"),
        (table("x", "{x}"), "density seems to be missing"),
        (table("", "{x};"), "density seems to be missing"),
        (table("", "{x},unknown"), "density seems to be missing"),
        (table("x,density", "{x},#N/A"), "line 2: '#N/A' is not a number"),
        (table("", "{x} #DIV/0!"), "line 1: '#DIV/0!' is not a number"),
        (table("", "{x},NA"), "line 1: 'NA' is not a number"),
        (table("", "{x},{rho} mM"), "line 1: '1.5 mM' is not a number"),
        ("#REF!\n1\n2\n", "line 1: '#REF!' is not a number; mend the formula"),
        ("rho\n#VALUE!\n#VALUE!\n", "line 2: '#VALUE!'"),
        ('1\n\n"#NAME?"\n2\n', r"line 3: '#NAME\?'"),
        ("0,25;1\n0,75;#NV\n", "line 2: '#NV'"),
        ("x,rho\nabout 0.1,1\n0.3,2\n0.5,3\n", "line 2: 'about 0.1'"),
        ("1,two,3\n4,5,6\n7,8,9\n", "line 1: 'two'"),
        ("x,density\n0.1,1\n0.3,2,5\n0.5,3\n", "a comma marks decimals"),
        ('0.25,"1,234"\n0.75,987\n', "line 1: '1,234' may have decimals or thousands"),
        ('950\n"1,200"\n800\n', "line 2: '1,200' may have decimals or thousands"),
        (table("x,temperature,n", "{x},20,"), r"line 2: column 3 \(n\) is empty"),
        (table("x,density of A,temperature", "{x},n.d.,20"), "line 2: 'n.d.' is not a number"),
        ("0.25 500 uM\n0.75 1 mM\n", "line 2: 'mM' changes the number before it"),
        ("0.25 5 x10^-3\n0.75 1 x10^-3\n", "line 1: 'x10.-3' changes the number before it"),
        (table("x,rho", "{x},{rho}") * 2, "line 6: 'x' is not a number"),
    ],
)
def test_a_faulty_table_is_refused_with_its_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@settings(max_examples=300)
@given(
    rho=st.lists(st.floats(0, 1e6) | st.integers(0, 9), min_size=2, max_size=6),
    order=st.permutations(["x (µm)", "Density", "notes"]),
    note=st.sampled_from(["", "café", "run 3", "a, b; c", "7"]),
    title=st.sampled_from([[], ["Run 3"], ["N", "1000"], ["24.12.2026"], ["2026", "survey"]]),
    marks=st.sampled_from([",.", ",,", ";.", ";,", "\t.", "\t,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac-roman"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    indexed=st.booleans(),
    declared=st.booleans(),
)
def test_a_table_is_read_alike_however_it_is_saved(
    tmp_path_factory, rho, order, note, title, marks, encoding, line_end, quoting, indexed, declared
):
    (separator, point), x = marks, (np.arange(len(rho)) + 0.5) / len(rho)
    text = io.StringIO()
    text.write(f"sep={separator}{line_end}" * declared)
    writer = csv.writer(text, delimiter=separator, lineterminator=line_end, quoting=quoting)
    writer.writerows([title, [""] * indexed + order])
    for i, pair in enumerate(zip(x, rho, strict=True)):
        position, density = (str(value).replace(".", point) for value in pair)
        cells = {"x (µm)": position, "Density": density, "notes": note * (i % 2)}
        writer.writerow([i] * indexed + [cells[name] for name in order])
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    np.testing.assert_array_equal(read_table(path), np.column_stack([x, rho]), strict=True)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*'01,,;\t \n\n\n"#-x', "2.5", "rho", "#N/A", "nan", "notes"])))
def test_any_text_is_read_or_refused(tmp_path_factory, parts):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("".join(parts))
    try:
        assert read_table(path).size
    except InputError as error:
        refusal = str(error)
    else:
        return
    assert "line" in refusal or "no numbers" in refusal
