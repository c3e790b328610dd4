"""The text of a cell, and the number that it stands for."""

from math import nan

import pandas as pd
import pytest
from support.reading import cells, read

from dembase import Counts, DemographicError, read_counts, read_values


def column(*texts, separator=","):
    return f"region{separator}value\n" + "".join(f'R{i}{separator}"{text}"\n' for i, text in enumerate(texts))


def numbers(array):
    return list(cells(array).values())


@pytest.mark.parametrize("mark", ["", ".", "..", "...", ":", ": c", "C", "S", "x", "Suppressed", "NA", "NaN", "#N/A"])
def test_missing_cells_are_never_zero_and_are_counted(mark):
    assert numbers(read(column(mark, 0, mark, 7, mark), says="3 of 5 values")) == [None, 0, None, 7, None]
    frame = pd.DataFrame({"region": ["A", "B"], "count": [mark, "7"]})
    assert numbers(read(frame, Counts.from_frame, says="1 of 2 values")) == [None, 7]


@pytest.mark.parametrize("dash", "-–—")
def test_a_dash_is_asked_about(dash):
    with pytest.raises(DemographicError, match=r"(?s)row 3.*dash=0 or dash=float\('nan'\)"):
        read(column(1, dash))
    assert numbers(read(column(1, dash), dash=0)) == [1, 0]
    assert numbers(read(column(1, dash), dash=nan, says="1 of 2")) == [1, None]


@pytest.mark.parametrize(
    ("texts", "separator", "expected"),
    [
        (["83.2 p", "12 bep", "5*"], "\t", [83.2, 12, 5]),
        (["60 787", "1\u00a0234", "1\u202f234\u202f567", "12'345"], ",", [60787, 1234, 1234567, 12345]),
        (["1,234", "567"], ",", [1234, 567]),
        (["1,234.5", "12,34,567"], ",", [1234.5, 1234567]),
        (["1,5", "2,250", "3"], ";", [1.5, 2.25, 3]),
        (["1.234,5", "1.234"], ";", [1234.5, 1234]),
        (["1.234.567", "1.234"], ";", [1234567, 1234]),
        (["1.5E+03", " 2 ", "+3", ".5"], ",", [1500, 2, 3, 0.5]),
        (["42762.19", "0.33"], ",", [42762.19, 0.33]),
    ],
)
@pytest.mark.parametrize("reader", [read_counts, read_values])
def test_numbers(reader, texts, separator, expected):
    assert numbers(read(column(*texts, separator=separator), reader)) == expected


@pytest.mark.parametrize(
    ("text", "separator", "by_point", "by_comma"),
    [("1.419", ",", 1.419, 1419), ("1.419", ";", 1.419, 1419), ("1,419", ";", 1419, 1.419), ("1.000", ",", 1, 1000)],
)
def test_a_mark_that_could_be_either_is_asked_about(text, separator, by_point, by_comma):
    content = column(text, 567, separator=separator)
    with pytest.raises(DemographicError, match="Pass decimal="):
        read(content)
    assert numbers(read(content, decimal=".")) == [by_point, 567]
    assert numbers(read(content, decimal=",")) == [by_comma, 567]


@pytest.mark.parametrize("text", ["<5", "about 12", "5%", "(5)", "5 1", "5k", "1_000", "1.2.3", "inf", "#DIV/0!", "5¹"])
def test_other_text_is_refused_with_its_place(text):
    with pytest.raises(DemographicError, match="cannot be read as numbers") as caught:
        read(column(1, 2, text))
    assert f"{text!r} (row 4, column `value`)" in str(caught.value)


def test_more_marks_for_missing_values():
    assert numbers(read(column("<5", -99, 7), missing=["<5", -99], says="2 of 3")) == [None, None, 7]


def test_negative_counts():
    with pytest.raises(DemographicError, match=r"region=R1: -2 \(row 3\)"):
        read(column(1, -2))
    assert numbers(read(column(1, "−2"), allow_negative=True)) == [1, -2]
    assert numbers(read(column(1, -2), read_values)) == [1, -2]
    assert numbers(read("region,net migration\nA,1\nB,-2\n")) == [1, -2]


@pytest.mark.parametrize(("last", "expected"), [("7", 7), ('"1,234"', 1234), ("12 p", 12), ("..", None), ("0.5", 0.5)])
def test_a_large_file_with_an_odd_cell_far_below_its_head(last, expected):
    rows = "".join(f"{i:05},{i}\n" for i in range(20_000))
    x = read(f"region,count\n{rows}NA,{last}\nSource: a simulation\n", says=["1 of"] * (expected is None))
    assert cells(x) == {f"{i:05}": i for i in range(20_000)} | {"NA": expected}
