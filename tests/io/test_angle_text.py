import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tomodsm.io.angle_text import read_angles

ANGLES = [-1.5, 0.25, 2, 43.75]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("angles") / "angles.txt"

    def read_text(text, count=4, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_angles(path, count)

    return read_text


@given(
    st.lists(st.integers(-36000, 36000), min_size=3, max_size=12, unique=True),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n", ";", "\t", ", ", " "]),
    st.sampled_from(["", "Winkel (°)\n", "# scan 12\n\n", "Scan 3 of 4\nangle\n"]),
    st.sampled_from(".,"),
)
def test_a_list_reads_alike_however_it_was_saved(read, hundredths, encoding, separator, header, point):
    text = header + separator.join(f"{value / 100:.2f}".replace(".", point) for value in hundredths) + "\n"
    np.testing.assert_array_equal(read(text, len(hundredths), encoding).values, np.array(hundredths) / 100)


@pytest.mark.parametrize(
    "text",
    [
        "-1.5,0.25,2,43.75",
        "-1.5,\n0.25,\n2,\n43.75,\n,\n",
        '"-1,5"\n"0,25"\n"2"\n"43,75"',
        "[-1.5 0.25\n 2. 43.75]",
        "\u22121.5°\n0.25 deg\n2\u00a0\n4.375E+01 # last",
        'file,theta\na.tif,-1.5\n"b, c.tif",0.25\nd.tif,2\ne.tif,43.75',
        "theta,time\ndeg,s\n-1.5,1\n0.25,2\n2,3\n43.75,4",
        "0,-1.5\n1,0.25\n2,2\n3,43.75",
        "time;Angle (deg);current\n9;-1,5;200\n8;0,25;200\n7;2;199\n6;43,75;198",
    ],
)
def test_tables_and_other_spellings(read, text):
    assert read(text).values.tolist() == ANGLES


def test_a_unit_in_the_header_is_used(read):
    assert read("theta [rad]\n0\n1\n2\n3").unit == "radians"
    assert read("radiographs\n0\n1\n2\n3").unit is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0\n1,5\n2,10\n3,15", "line 1: '0,0' is ambiguous"),
        ("5 7\n1 2\n8 3\n4 4", "ambiguous which holds the angles"),
        ("0\n1\nn/a\n3", "line 3: expected an angle, got 'n/a'"),
        ("angle\nnan\n1\n2\n3", "line 2: expected an angle, got 'nan'"),
        ("(1.5)\n1\n2\n3", "line 1: expected an angle"),
        ("", "no line of numbers"),
    ],
)
def test_what_cannot_be_decided_is_said(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("header", ["Angle (deg) Time (s)", "# theta[°] exposure", "Protocol 2\nrotation\tstep"])
def test_the_heading_decides_between_whole_degrees_and_a_column_beside_them(read, header):
    mark = "\t" if "\t" in header else " "
    assert read(header + "".join(f"\n{i}{mark}{3 + 0.9 * i}" for i in range(4))).values.tolist() == [0, 1, 2, 3]


def test_a_table_with_no_heading_for_angles_is_refused(read):
    with pytest.raises(ValueError, match="ambiguous which of 'frame time' holds the angles"):
        read("frame time\n0 3.5\n1 4.5\n2 5.5\n3 6.5")


@pytest.mark.parametrize(
    ("title", "unit"),
    [
        ("Rad. hardness test", None),
        ("# sample at 20 °C", None),
        ("speed (rad/s): slow", None),
        ("# angles in radians", "radians"),
        ("unit: deg", "degrees"),
        ("Oven in °C, rad hard\nangle_rad", "radians"),
    ],
)
def test_only_a_unit_that_is_given_as_one_counts(read, title, unit):
    assert read(f"{title}\n0\n1\n2\n3").unit == unit


def test_another_columns_unit_is_not_the_angles(read):
    assert read("angle,phase (rad)\n0,1\n10,2\n20,1\n30,2").unit is None
