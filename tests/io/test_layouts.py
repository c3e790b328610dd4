"""One table, saved and laid out in many ways."""

import bz2
import gzip
import io
import lzma
import random
import unicodedata
import warnings
import zipfile

import openpyxl
import pandas as pd
import pytest
from support.reading import cells, read

from dembase import DemographicError, read_counts, read_values

LONG = "sex,age,count\nFemale,0-4,1\nFemale,5+,2\nMale,0-4,3\nMale,5+,4\n"
BY_SEX = {"0-4 female": 1, "5+ female": 2, "0-4 male": 3, "5+ male": 4}
BY_YEAR = {"0-4 2019": 1, "0-4 2020": 2, "2019 5+": 3, "2020 5+": 4}
ACCENTS = "region,age,count\nÅland,0–4,1\nCôte d’Or,0–4,2\n"


def zipped(content, names=("table.csv",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(write_only=True), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("separator", ",;\t|")
def test_encodings_and_separators(encoding, separator):
    assert cells(read(ACCENTS.replace(",", separator).encode(encoding))) == {"0-4 Åland": 1, "0-4 Côte d’Or": 2}


def test_accents_stored_apart_from_their_letters():
    assert read(unicodedata.normalize("NFD", ACCENTS)).labels("region") == ("Åland", "Côte d’Or")


@pytest.mark.parametrize(("label", "encoding"), [("Москва", "cp1251"), ("Łódź", "cp1250"), ("東京都", "cp932")])
def test_other_code_pages_are_asked_about(label, encoding):
    content = f"region,count\n{label},1\nB,2\n".encode(encoding)
    with pytest.raises(DemographicError, match="Pass `encoding`"):
        read(content)
    assert cells(read(content, encoding=encoding)) == {label: 1, "B": 2}


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: bz2.compress(content, 1), lzma.compress, zipped])
def test_compressed_files_are_known_by_their_content(tmp_path, pack):
    (tmp_path / "table.dat").write_bytes(pack(LONG.encode()))
    assert cells(read(tmp_path / "table.dat")) == BY_SEX


SAME_AS_LONG = {
    "crlf": LONG.replace("\n", "\r\n"),
    "cr": LONG.replace("\n", "\r"),
    "no final newline": LONG.strip(),
    "spaces": LONG.replace(",", " , "),
    "aligned": LONG.replace(",", "    "),
    "declared separator": "sep=;\n" + LONG.replace(",", ";"),
    "trailing separators": LONG.replace("\n", ",\n") + ",,,\n,,,\n",
    "titles and footnotes": f"Table 1: Deaths, by sex and age\nUnit:,persons\n\n{LONG}\nSource: a simulation, 2020\n",
    "blank rows": LONG.replace("\nMale", "\n\n  \nMale"),
    "header repeated": LONG.replace("Male,0-4", "sex,age,count\nMale,0-4"),
    "units row": LONG.replace("count\n", "count\n,(years),(persons)\n"),
    "outer label once": "sex,age,count\nFemale,0-4,1\n,5+,2\nMale,0-4,3\n,5+,4\n",
    "headings": "age,count\nFemales,\n0-4,1\n5+,2\nMales,\n0-4,3\n5+,4\n",
    "sexes across": "age,Male,Female\n0-4,3,1\n5+,4,2\n",
    "sexes in names": "age,deaths_female,deaths_male\n0-4,1,3\n5+,2,4\n",
    "ages across": "sex,0-4,5+\nF,1,2\nM,3,4\n",
    "pandas index": ",sex,age,count\n0,F,0-4,1\n1,F,5+,2\n2,M,0-4,3\n3,M,5+,4\n",
    "R row names": '"sex","age","count"\n"1","F","0-4",1\n"2","F","5+",2\n"3","M","0-4",3\n"4","M","5+",4\n',
    "flags": "sex,age,Value,Flags\nF,0-4,1,\nF,5+,2,p\nM,0-4,3,\nM,5+,4,\n",
}


@pytest.mark.parametrize("layout", SAME_AS_LONG)
@pytest.mark.parametrize("reader", [read_counts, read_values])
def test_layouts(reader, layout):
    assert cells(read(SAME_AS_LONG[layout], reader)) == BY_SEX


@pytest.mark.parametrize(
    "header", ["age,2019,2020", ",2019,2020", "age,X2019,X2020", "age,2019 (r),2020p", "age,2019,2020*"]
)
def test_years_across(header):
    assert cells(read(f"{header}\n0-4,1,2\n5+,3,4\n")) == BY_YEAR


def test_two_rows_of_header():
    x = read(",2019,,2020,\nage,Male,Female,Male,Female\n0-4,1,2,3,4\n5+,5,6,7,8\n")
    assert x.dims == ("age", "time", "sex")
    assert x.to_numpy().tolist() == [[[1, 2], [3, 4]], [[5, 6], [7, 8]]]


def test_a_third_sex_across():
    assert cells(read("age,Other,Male,Female\n0+,1,2,3\n", dims=["age"])) == {
        "0+ Other": 1,
        "0+ male": 2,
        "0+ female": 3,
    }


def test_categories_across_are_asked_about_even_beside_a_total():
    text = "age,North,South,Total\n0-4,1,2,3\n5+,3,4,7\n"
    with pytest.raises(DemographicError, match="Several columns could hold the values"):
        read(text)
    assert read(text, dims=["age", "region"], says="margin").to_numpy().tolist() == [[1, 2], [3, 4]]
    assert cells(read(text, value="Total")) == {"0-4": 3, "5+": 7}


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("age,about 2018,2019,2020\n0-4,8,1,2\n5+,9,3,4\n", "about 2018"),
        (",,2019,2020\n0-4,8,1,2\n5+,9,3,4\n", "(unnamed)"),
        ("age,2019,2020,Change\n0-4,1,2,1\n5+,3,4,1\n", "Change"),
    ],
)
def test_numbers_beside_a_wide_table_are_not_left_out_in_silence(text, name):
    assert cells(read(text, says=f"Left out the columns {name}")) == BY_YEAR


@pytest.mark.parametrize("last", ["\nC,", "St. Kitts etc.,tbc", "*C,3"])
def test_a_doubtful_footnote_is_reported(last):
    assert cells(read(f"region,count\nA,1\nB,2\n{last}\n", says="for a footnote")) == {"A": 1, "B": 2}


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_heading_rows_in_any_order_of_columns(order):
    rows = [["Location", "Age", "Female", "Male"], ["World", "", "", ""], ["A", "0-4", "1", "3"], ["A", "5+", "2", "4"]]
    assert cells(read("\n".join(",".join(row[order]) for row in rows), says="single label")) == BY_SEX


def test_a_table_without_a_header():
    text = LONG.partition("\n")[2]
    with pytest.raises(DemographicError, match="no header"):
        read(text)
    assert cells(read(text, dims=["sex", "age"])) == BY_SEX


def test_skip_rows():
    assert cells(read("age,count\n0+,9\n" + LONG, skip_rows=2)) == BY_SEX


def test_hmd():
    text = """Utopia, Deaths (period 1x1),  Last modified: 01 Jan 2020;  Methods Protocol: v6 (2017)

  Year          Age             Female            Male           Total
  2000           0              310.25          420.50          730.75
  2000           1+                  .            2.00               .
"""
    x = read(text, says=["margin 'Total'", "missing"], dims=["Age"])
    assert cells(x) == {"0 female": 310.25, "0 male": 420.5, "1+ female": None, "1+ male": 2}


def test_hmd_years_in_which_the_territory_changed():
    rows = [f"{year} 0+ {i} {i}" for i, year in enumerate(["1920", "1921-", "1921+", "1922"])]
    text = "\n".join(["Utopia, Population size", "", "Year Age Female Male", *rows])
    with pytest.raises(DemographicError, match="'1921-'"):
        read(text)
    x = read(text, dims=["Year"], drop={"Year": "1921-"}, recode={"Year": {"1921+": 1921}})
    assert x.to_numpy()[:, 0].tolist() == [0, 2, 3]


def test_hfd():
    text = "Utopia, Live births\nLast modified: 01/02/2020\n"
    text += "Year  Age  Total\n2000  12-  1.00\n2000  13  2.50\n2000  14+  0.00"
    assert cells(read(text)) == {"2000 <13": 1, "13 2000": 2.5, "14+ 2000": 0}


@pytest.mark.parametrize("saved", ["as downloaded", "with a title", "as CSV", "as a workbook"])
def test_eurostat(saved):
    rows = [
        ["unit,sex,age,geo\\TIME_PERIOD", "2019 ", "2020 "],
        ["NR,F,Y_LT1,AT", "12 bep", ": c"],
        ["NR,F,Y_OPEN,AT", "83.2 p", "4 "],
    ]
    text = "\n".join(map("\t".join, rows))
    content = {
        "as downloaded": text,
        "with a title": "Deaths\n\n" + text,
        "as CSV": pd.DataFrame(rows).to_csv(header=False, index=False),
        "as a workbook": workbook(data=rows),
    }[saved]
    x = read(content, says=["sex (F), geo (AT)", "1 of 4"])
    assert cells(x) == {"0 2019": 12, "0 2020": None, "1+ 2019": 83.2, "1+ 2020": 4}


def test_workbooks():
    rows = [["Deaths by age"], [], ["age", 2019, 2020], ["0-4", 1, "2"], ["5+", 3.0, 4], [], ["Source: a simulation"]]
    assert cells(read(workbook(notes=[["Read me"]], data=rows))) == BY_YEAR
    both = workbook(first=[line.split(",") for line in LONG.split()], second=rows)
    with pytest.raises(DemographicError, match="several sheets: first, second"):
        read(both)
    assert cells(read(both, sheet="first")) == BY_SEX
    assert cells(read(both, sheet=1)) == BY_YEAR


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "No table was found"),
        ("age,count\n", {}, "no rows"),
        ('region,count\nA,1\n"B,2\nC,3\n', {}, "stray quote"),
        ("region,count\nA,1,234\nB,2,345\n", {"dims": ["region"]}, "Row 2 has more cells than the header"),
        ("region,count\nA,1\nB,2\nC,2,345\n", {}, "Column 3 holds numbers but has no name"),
        ("region,2019,2020\nA,1,2\n\ndistrict,2021,2022\nC,1,1\n", {}, "second table seems to start at row 4"),
        ("region,2019,2020\nA,1,2\nregion,2021,2022\nC,1,1\n", {}, "second table seems to start at row 3"),
        ("age,deaths,exposure\n0+,1,2\n", {}, "value='deaths'"),
        (LONG, {"value": "cuont"}, "Did you mean `count`"),
        (LONG, {"dims": ["age"]}, "differ in `sex`"),
        (gzip.compress(LONG.encode())[:30], {}, "cannot be unpacked"),
        (zipped(LONG, ["a.csv", "b.csv"]), {}, "a.csv, b.csv"),
    ],
    ids=range(12),
)
def test_files_that_are_refused(content, options, message):
    with pytest.raises(DemographicError, match=message):
        read(content, **options)


def test_an_error_names_the_file(tmp_path):
    (tmp_path / "empty.csv").touch()
    with pytest.raises(DemographicError, match="empty.csv: No table"):
        read_counts(tmp_path / "empty.csv")


def test_damaged_files_give_an_array_or_a_demographic_error(n=1000, seed=1):
    texts = [*SAME_AS_LONG.values(), ",2019,,2020,\nage,M,F,M,F\n0-4,1,2,3,4\n5+,5,6,7,8\n", "a,b\\t\t2019\nx,y\t1\n"]
    pieces = [*',;\t\n" -.\\#²', "", "", ",,", "Total", "2019", "age", "UNK", "1e999", "\n\n", "01-Apr", "Source:"]
    options = [{}, {}, {"fill": 0, "duplicates": "sum", "unknown_age": "redistribute"}, {"dims": ["sex", "age"]}]
    rng, n_read = random.Random(seed), 0
    for _ in range(n):
        text = rng.choice(texts)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(pieces) + text[at + rng.choice([0, 1, 3, 12]) :]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                n_read += read_counts(io.StringIO(text), **rng.choice(options)).to_numpy().size > 0
            except DemographicError:
                continue
    assert n / 20 < n_read < n
