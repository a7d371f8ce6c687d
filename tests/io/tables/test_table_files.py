"""Tables as people save them: the result of the clean file, or a message that names the cause."""

import datetime
import gzip
import io
import lzma
import pickle
import zipfile
from itertools import zip_longest

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from tracker_files import by_name, notes, save, series

import treecorr_xr as tc

ROWS = [
    ["cell", "mother", "minute", "size", "site"],
    ["a", None, 0, 1200.5, "Zürich"],
    ["a", None, 5, 0.25, "Zürich"],
    ["NA", "a", 10, -3.5, "Genève"],
    ["007", "a", 10, None, "Bern"],
    ["7", "007", 15, 2, "Bern"],
]
CLEAN = "".join(",".join("" if c is None else str(c) for c in row) + "\n" for row in ROWS)
HEADER, BODY = CLEAN.split("\n", 1)
TABS = CLEAN.replace(",", "\t")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for k, rows in enumerate(sheets):
        sheet = book.create_sheet(f"day {k + 1}")
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def strict(data):
    """Give a workbook the names of the Strict format of ISO/IEC 29500."""
    usual, own = b"http://schemas.openxmlformats.org/", b"http://purl.oclc.org/ooxml/"
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out := io.BytesIO(), "w") as new:
        for name in old.namelist():
            part = old.read(name).replace(b"<workbook ", b'<workbook conformance="strict" ')
            part = part.replace(b"<workbookPr/", b'<workbookPr dateCompatibility="0"/')
            for kind in (b"spreadsheetml", b"officeDocument", b"drawingml"):
                part = part.replace(usual + kind + b"/2006/", own + kind + b"/")
            new.writestr(name, part)
    return out.getvalue()


def test_a_workbook_in_the_strict_format(tmp_path):
    rows = [["node", "parent", "size"], ["a", "", 1.5], ["b", "a", 2.25]]
    (path := tmp_path / "a.xlsx").write_bytes(strict(workbook(rows)))
    assert by_name(tc.read(path), "size") == {"a": 1.5, "b": 2.25}


def xls(*sheets):
    book = xlwt.Workbook()
    for k, rows in enumerate(sheets):
        sheet = book.add_sheet(f"day {k + 1}")
        for r, row in enumerate(rows):
            for c, cell in enumerate(row):
                dated = isinstance(cell, datetime.datetime)
                sheet.write(r, c, cell, xlwt.easyxf("", "YYYY-MM-DD hh:mm" if dated else "general"))
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def ods(*sheets):
    with pd.ExcelWriter(stream := io.BytesIO(), engine="odf") as book:
        for k, rows in enumerate(sheets):
            frame = pd.DataFrame(list(zip_longest(*rows)), dtype=object).T
            frame.to_excel(book, sheet_name=f"day {k + 1}", header=False, index=False)
    return stream.getvalue()


def zipped(parts):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return stream.getvalue()


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        path = save(tmp_path, "cells.xls", content)
        return tc.read(path, **{"node": "cell", "parent": "mother", "time": "minute"} | options)

    return run


def test_the_clean_file(read):
    ds = read(CLEAN)
    np.testing.assert_equal(
        by_name(ds, "size"), {"a": (1200.5, 0.25), "NA": (-3.5,), "007": (np.nan,), "7": (2,)}
    )
    assert by_name(ds, "site") == {"a": "Zürich", "NA": "Genève", "007": "Bern", "7": "Bern"}


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": TABS.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "Windows-1252": CLEAN.encode("cp1252"),
    "totals": CLEAN + "Total,,,1199,\nMean:,,,300,\n",
    "separate accents": CLEAN.replace("ü", "u\u0308"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": TABS,
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\xa0200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "separator line": "sep=;\n" + GERMAN,
    "titles": "Run 12, dish 3\n\nExported by,someone\n" + CLEAN,
    "titles with empty cells": "Run 12;;;;\n;;;;\n" + GERMAN,
    "comments": "# cell,mother\n" + CLEAN,
    "empty rows": CLEAN.replace("\nNA", "\n\n,,,,\n  \nNA") + ",,,,\n\n",
    "empty last column": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , "),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.split()),
    "letter case": " CELL,Mother ,MINUTE,size,site\n" + BODY,
    "row numbers": "".join(f"{k or ''},{line}\n" for k, line in enumerate(CLEAN.split())),
    "xlsx": workbook(ROWS),
    "xlsx with titles and notes": workbook([["Notes"]], [["Run 12"], [], *ROWS]),
    "xls": xls(ROWS),
    "xls with titles and notes": xls([["Notes"]], [["Run 12"], [], *ROWS]),
    "ods": ods(ROWS),
    "ods with titles and notes": ods([["Notes"]], [["Run 12"], [], *ROWS]),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_does_not_change_the_result(read, form):
    assert read(FORMS[form]).drop_attrs(deep=False).identical(read(CLEAN).drop_attrs(deep=False))


@pytest.mark.parametrize("spelling", ["NA", "N/A", "n/a", "NaN", "#N/A", "null", "None", "-", "."])
def test_spellings_of_a_missing_value(read, spelling):
    assert read(CLEAN.replace("10,,", f"10,{spelling},")).identical(read(CLEAN))


def test_a_mark_that_may_set_off_thousands_is_not_guessed(read):
    text = "cell;mother;minute;x\na;;0;1,234\na;;1;999\n"
    with pytest.raises(tc.TreeDataError, match=r"'1,234' in row 2.*decimal="):
        read(text).treecorr.delta_theta("x", "x")
    assert series(read(text, decimal=","), "x") == [(1.234, 999)]
    assert series(read(text, decimal="."), "x") == [(1234, 999)]


def test_ids_with_points_say_nothing_about_the_decimal_mark(read):
    with pytest.raises(tc.TreeDataError, match="decimal="):
        read("cell;mother;minute;x\n1.1;;0;1,234\n").treecorr.delta_theta("x", "x")


def test_three_decimals_follow_the_mark_of_the_other_columns(read):
    ds = read("cell;mother;minute;x;y;z\na;;0;1,234;0,5;1.234\na;;1;12,500;2;999\n")
    assert series(ds, "x") == [(1.234, 12.5)]
    assert series(ds, "z") == [(1234, 999)]


def test_a_point_that_may_set_off_thousands_between_semicolons(read):
    ds = read("cell;mother;minute;x;y\na;;0;1.200;1.200\na;;1;4;4.125\n")
    assert "decimal=" in ds.x.not_numeric and series(ds, "y") == [(1.2, 4.125)]


def test_a_blank_first_header_can_hold_the_ids(read):
    ds = read(CLEAN.removeprefix("cell"), node="")
    assert ds.identical(read(CLEAN))


def test_row_names_without_a_header_as_r_writes_them(read):
    ds = read('"mother" "minute" "x"\n"a" NA 0 1.5\n"b" "a" 1 2.5\n', node="")
    assert by_name(ds, "x") == {"a": (1.5,), "b": (2.5,)}
    ds = read('"cell" "mother" "minute"\n"1" 5 0 1\n"2" 6 5 2\n')
    assert ds.parent.values.tolist() == [-1, 5]


def test_a_row_of_units_is_kept(read):
    ds = read(f"{HEADER}\n,,(min),[µm],\n{BODY}")
    assert (ds.clock.units, ds["size"].units) == ("min", "µm")
    assert ds.equals(read(CLEAN))


def test_columns_of_one_name_are_both_kept(read):
    ds = read("cell,mother,minute,x,x\na,,0,1,2\n")
    assert (ds.x_1.item(), ds.x_2.item()) == (1, 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (HEADER, "no rows below its header"),
        (CLEAN.replace("0.25", "0,25"), "row 3 has 6 cells, but the header has 5"),
        (CLEAN.replace("Genève", '"Genève'), "row 4: a quote is not closed"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "damaged or protected"),
        (b"\x89PNG" + bytes(range(32)) * 9, "is not text"),
        (gzip.compress(CLEAN.encode())[:-20], "is damaged .EOFError"),
        (workbook(ROWS)[:-40], "damaged or protected workbook"),
        (workbook(ROWS, ROWS), "the sheets 'day 1', 'day 2'.*sheet="),
        (xls(ROWS)[:2000], "damaged"),
        (ods(ROWS)[:-40], "damaged or protected workbook"),
        (zipped({"cells.csv": CLEAN}), "a zip archive, and no workbook"),
        (b"PAR1\x15\x04" + bytes(99), "is not text"),
        (pickle.dumps(ROWS), "is not text"),
        ("<html><table><tr><td>cell</td></tr></table></html>", "HTML or JSON of a kind"),
        ('<?xml version="1.0"?><nex:nexml xmlns:nex="x"/>', "XML, HTML or JSON of a kind"),
        ('{"version": "v1", "positions": {}}', "JSON of a kind that is not read"),
        (CLEAN.replace("-3.5,", ""), "row 4 has fewer cells.*write NA"),
        (CLEAN[:-8], "row 6 has fewer cells.*cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_file_that_cannot_be_read_is_named_with_the_cause(read, content, message):
    with pytest.raises(tc.TreeDataError, match="cells.xls.*" + message):
        read(content)


@pytest.mark.parametrize("book", [workbook, xls, ods])
def test_a_sheet_can_be_chosen(read, book):
    content = book(ROWS[:2], ROWS)
    assert read(content, sheet="day 2").identical(read(CLEAN))
    with pytest.raises(tc.TreeDataError, match="Did you mean 'day 2'"):
        read(content, sheet="Day2")


@pytest.mark.parametrize(
    ("book", "earlier", "later"),
    [
        *(
            (book, datetime.datetime(2024, 2, 1, 23, 15), datetime.datetime(2024, 2, 2))
            for book in (workbook, xls, ods)
        ),
        (workbook, "23:30:00", "1 day, 0:15:00"),
        (workbook, datetime.time(9, 30), datetime.time(10, 15)),
        (workbook, datetime.timedelta(hours=23.5), datetime.timedelta(hours=24.25)),
    ],
)
def test_dates_and_times_in_a_workbook(read, book, earlier, later):
    ds = read(book([ROWS[0][:4], ["a", None, later, 2], ["a", None, earlier, 1]]))
    assert series(ds, "size") == [(1, 2)]
    assert np.diff(ds.clock.values[0]) == np.timedelta64(45, "m")


def test_a_formula_without_its_result_is_missing(read):
    ds = read(workbook([ROWS[0], ["a", None, 0, "=1+1", "Bern"]]))
    assert ds["size"].isnull().all() and "without a stored result" in notes(ds)


def test_formats_far_to_the_right_of_a_table_are_no_cells(read):
    book = openpyxl.Workbook()
    book.active.append(ROWS[0][:4])
    for k in range(100):
        book.active.append(["a", None, k, k])
        book.active.cell(k + 2, 16384).number_format = "0.0"
    book.save(stream := io.BytesIO())
    assert series(read(stream.getvalue()), "size") == [tuple(range(100))]


def test_a_sheet_of_notes_is_no_rival(tmp_path):
    content = workbook([["Filmed on day 2"]], [["cell", "mother"], [1, 0], [2, 1]])
    assert tc.read(save(tmp_path, "a.xlsx", content)).sizes["node"] == 2


def test_code_pages(read):
    russian = read("cell,mother,minute,штамм\na,,0,дикий\n".encode("cp1251"))
    assert by_name(russian, "штамм") == {"a": "дикий"} and "read as cp1251" in notes(russian)
    assert "αdeg" in read("cell,mother,minute,αdeg,Δαdeg\na,,0,1,2\n")
    japanese = "cell,mother,minute,site\na,,0,表示\n".encode("cp932")
    assert by_name(read(japanese, encoding="cp932"), "site") == {"a": "表示"}
    with pytest.raises(tc.TreeDataError, match="is not text in utf-8"):
        read(japanese, encoding="utf-8")


def test_rows_that_omit_their_last_empty_cells(read):
    ds = read(CLEAN.replace("10,,Bern", "10").replace("2,Bern", "2"))
    assert by_name(ds, "site")["007"] == "" and "rows 5, 6 end early" in notes(ds)


def test_a_typo_far_down_a_file_with_decimal_commas(read):
    rows = "".join(f"a;;{k};1,5;{'1O' if k == 250 else '2,5'}\n" for k in range(300))
    ds = read("cell;mother;minute;x;y\n" + rows)
    assert (ds.x == 1.5).all() and "'1O' in row 252" in ds.y.not_numeric
