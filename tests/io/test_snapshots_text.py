import pytest
from numpy.testing import assert_array_equal

from jaxrom.io.snapshots import read_snapshots

CLEAN = "1.5,-0.001,2\n0.25,3,1e-100\n"
VALUES = [[1.5, -0.001, 2], [0.25, 3, 1e-100]]


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, encoding="utf-8", **options):
        (tmp_path / "u.csv").write_bytes(text.encode(encoding))
        return read_snapshots(tmp_path / "u.csv", **options)

    return write_and_read


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("header", ["", "µ,é,u\n"])
def test_encodings(read, encoding, header):
    assert_array_equal(read(header + CLEAN, encoding), VALUES)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n  \n,,\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("-0", "−0").strip(),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        "Run 3, 12.5 m/s\n\nu1,u2,u3\n" + CLEAN,
        "Results,,\nu1,u2,u3\nm/s,m/s,m/s\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        "# 1,2,3\n" + CLEAN + "% the end\n",
        '"1,5","-0,001","2"\n"0,25","3","1e-100"\n',
        " 0.15D+01 -1.0d-3 2.\n 2.5D-1 3.D0 0.10-099\n",
        ",0,1,2\n0,1.5,-0.001,2\n1,0.25,3,1e-100\n",
        ",a,b,c\nfirst,1.5,-0.001,2\nsecond,0.25,3,1e-100\n",
        ",1.5,-0.001,2\n,0.25,3,1e-100\n",
    ],
)
def test_awkward_files_give_the_clean_values(read, text):
    assert_array_equal(read(text), VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n2,25\n", "two columns or one number with a decimal comma"),
        ("1,234;5\n2,500;6\n", "'1,234' on line 1 could be a decimal mark or part thousands"),
        ("1.234,5;1\n2,5;6\n", "decimal mark or part thousands"),
        ("0,1,2\n" + CLEAN, "headings or data"),
        (CLEAN + "4.5,6", "Line 3 .* has 2 values, but the first row of numbers has 3.*truncated"),
        ("2 3\n" + CLEAN.replace(",", " "), "Line 2 .* has 3 values"),
        ("1.5,oops,2\n" + CLEAN, "Line 1, column 2 .* holds 'oops'"),
        ("****\n1.5\n", r"Line 1, column 1 .* holds '\*\*\*\*'"),
        (CLEAN + "#DIV/0!,1,2\n", "Line 3, column 1"),
        (CLEAN + "1,,2\n", "Line 3, column 2 .* holds ''"),
        ("1,,2\n" + CLEAN, "Column 2 .* is empty in the first row"),
        (CLEAN + "1_0,1,2\n", "'1_0', which is no number"),
        (CLEAN + "u1,u2,u3\n" + CLEAN, "Line 3, column 1 .* holds 'u1'"),
        ("u1,u2\n", "no rows of numbers"),
        ("\n\n", "no rows of numbers"),
        ("abc\0\0\1", "binary"),
    ],
)
def test_doubtful_files_are_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_headings_settle_commas_and_name_columns(read):
    assert_array_equal(read("u,v\n1,5\n2,25\n"), [[1, 5], [2, 25]])
    assert_array_equal(read("x;u\n0;1,5\n1;2,25\n", name="u"), [1.5, 2.25])
    with pytest.raises(ValueError, match=r"one of: u \(1,\), v \(1,\)"):
        read("u,v\n1,5\n", name="w")


def test_a_column_of_times_is_pointed_out(read):
    with pytest.warns(UserWarning, match=r"'Time \(s\)', looks like a coordinate"):
        assert_array_equal(read("Time (s),u1,u2\n" + CLEAN), VALUES)


def test_matlab_complex_numbers(read):
    assert_array_equal(read("1+2i,0.5-1e-3i\n"), [[1 + 2j, 0.5 - 1e-3j]])
