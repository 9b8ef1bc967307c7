"""Lists of angles and vectors as people save them."""

import numpy as np
import pytest

from inrgrad.io import text
from inrgrad.io.tables import read_table, read_vectors
from tests.io.scans import describe, refusal, write_images

ANGLES = [-1.5, 0.0, 22.25, 100.0, 359.5]
PLAIN = "-1.5\n0\n22.25\n100\n359.5\n"


def rows(form, header="", mark="."):
    cells = [str(angle).replace(".", mark) for angle in ANGLES]
    return header + "".join(form.format(i=i, n=i + 1, a=a) + "\n" for i, a in enumerate(cells))


SPELLINGS = {
    "plain": PLAIN,
    "no last newline": PLAIN.strip(),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "blank lines": "\n" + PLAIN.replace("\n", "  \n\n"),
    "decimal commas": PLAIN.replace(".", ","),
    "header": "angle\n" + PLAIN,
    "title and header": "Scan 12 of 2024, tooth\n\nWinkel (°)\n" + PLAIN.replace(".", ","),
    "comments": "# 5 angles\n" + rows("{a}  # view {i}"),
    "exponents": "".join(f"{angle:+.18e}\n" for angle in ANGLES),
    "typeset": rows("{a}°").replace("-", "\u2212"),
    "one line": "-1.5 0 22.25 100 359.5",
    "one line of commas": "-1.5,0,22.25,100,359.5",
    "a list": "[-1.5, 0, 22.25, 100, 359.5]",
    "one line of semicolons": "-1,5;0;22,25;100;359,5",
    "counted": rows("{n}\t{a}"),
    "CSV": rows("{i},{a}", "view,angle\n"),
    "CSV with empty cells": rows("{a},,") + ",,\n",
    "European CSV": rows("{i};{a};7", "sep=;\nNr;Winkel;Zeit\n", ","),
    "units and trailing commas": rows("{i},{a},7,", "view,angle,time,\n-,deg,s,\n"),
    "quoted": rows('"{i}","{a}"', '"view","angle"\n', ","),
    "tabs and commas": rows("{n}\t{a}\t{i},5", "Projection\tAngle(deg)\tTime(s)\n", ","),
    "file names": rows("p_{i}.tif,{a}", "file,theta\n"),
    "Nikon .ang": rows("{n}: {a}", "Proj Angle(deg)\n"),
}


@pytest.fixture
def file(tmp_path):
    def write(content, encoding="utf-8"):
        (path := tmp_path / "angles.txt").write_bytes(content.encode(encoding))
        return path

    return write


@pytest.mark.parametrize("form", SPELLINGS)
def test_spellings(file, form):
    assert read_table(file(SPELLINGS[form])).angles().tolist() == ANGLES


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        *((name, "") for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("utf-16-be", "\ufeffangle (°)\n"),
        ("cp1252", "Größe (°)\n"),
        ("cp1251", "угол\n"),
        ("cp932", "角度\n"),
        ("mac-roman", "degrés\n"),
    ],
)
def test_encodings(file, encoding, header):
    assert read_table(file(header + PLAIN, encoding)).angles().tolist() == ANGLES


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0,0\n1,0\n2,0\n3,0", [0, 1, 2, 3]),
        ("0,000\n1,001\n2,002", [0, 1.001, 2.002]),
        ("0,0\n1,5\n2,10\n3,15", [0, 5, 10, 15]),
        ("view,angle\n0,10\n1,20\n2,30", [10, 20, 30]),
        ("angle,ms\n0,100\n10,100\n20,100", [0, 10, 20]),
        ("0,5\n1,5\n2,5", [0.5, 1.5, 2.5]),
    ],
)
def test_one_comma_a_line(file, content, expected):
    assert read_table(file(content)).angles().tolist() == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0,1\n1,2\n2,3", "could be one number with a decimal comma, or two"),
        ("0\n10\n2O\n30", "line 3: expected 1 number as in line 1, got '2O'"),
        ("0\n10\nnan\n30", "line 3"),
        ("0,n/a\n1,1.5\n2,3.5", "line 1"),
        ("0 1\n10\n20\n30", "line 1"),
        ("0\t5\n1\t\n2\t7\n3\t8", "line 2"),
        ("5 0\n10 1\n20 2", "say which holds the angles"),
        ("angle\n", "holds no numbers"),
    ],
)
def test_what_is_unclear_is_refused(file, content, cause):
    with pytest.raises(ValueError, match=f"angles.txt.*{cause}"):
        read_table(file(content)).angles()


@pytest.mark.parametrize(("between", "mark"), [(" ", "."), (",", "."), (";", ","), ("\t", ",")])
def test_vectors(file, between, mark):
    vectors = np.random.default_rng(0).normal(size=(3, 12)).round(4)
    lines = [between.join(str(v).replace(".", mark) for v in row) for row in vectors]
    np.testing.assert_array_equal(read_vectors(file("\n".join(["x y z", *lines]))), vectors)


def test_rows_that_are_no_vectors(file):
    with pytest.raises(ValueError, match="has 3 numbers in a row; expected 12"):
        read_vectors(file("1.5 2 3\n4 5 6"))


def test_a_text_file_that_is_too_large(file, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 10)
    with pytest.raises(ValueError, match="has 23 bytes; a text file may have 10"):
        read_table(file(PLAIN))


@pytest.mark.parametrize(
    ("first", "gap", "cause"),
    [("O.0", "\n", "'O.0' is taken for a title"), ("0.0 3O", " ", "cell 2")],
)
def test_a_bad_cell_is_named_and_not_the_count(tmp_path, first, gap, cause):
    rest = range(30 * len(first.split()), 360, 30)
    (tmp_path / "angles.txt").write_text(gap.join([first, *(f"{angle}.0" for angle in rest)]))
    assert cause in refusal(describe(write_images(tmp_path), angles_deg='"angles.txt"'))
