import datetime
import io
import re
import zipfile

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from funfer.runtime import data
from funfer.runtime.data import limits
from funfer.runtime.errors import DataError
from funfer.runtime.schema import Array, Index, Input, Record, Scalar

DAY, SHOP = Index("Day", order="date"), Index("Shop")
SALES = Input("sales", Array(Record((("day", DAY), ("shop", SHOP), ("takings", Scalar("real"))))))
HEADER = ["Day", "Shop", "Takings"]
ROWS = [[datetime.date(2024, 3, 2), 'Mill; "Old",\nLane', 2.125], [datetime.datetime(2024, 1, 3), 7, 1500]]
EXPECTED = [
    {"day": "2024-03-02", "shop": 'Mill; "Old", Lane', "takings": 2.125},
    {"day": "2024-01-03", "shop": "7", "takings": 1500.0},
]


@pytest.fixture
def workbook(tmp_path):
    def write(merged=(), epoch=WINDOWS_EPOCH, **sheets):
        book = openpyxl.Workbook()
        book.epoch = epoch
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
            for cells in merged:
                sheet.merge_cells(cells)
        book.save(tmp_path / "book.xlsx")
        return str(tmp_path / "book.xlsx")

    return write


def read(source):
    found = data.read([SALES], [DAY, SHOP], {"sales": source})
    return data.as_document(SALES.type, found.columns["sales"], found.members)


@pytest.mark.parametrize(
    "sheets",
    [
        {"One": [HEADER, *ROWS]},
        {"One": [["Takings"], ["by shop", None, 2024], [], HEADER, [], ROWS[0], [], ROWS[1], [], [None, None]]},
        {"One": [[], *([None, None, *row] for row in [HEADER, *ROWS])]},
        {"One": [HEADER, *ROWS, ["Total", None, 1502.125]]},
        {"Notes": [["Simulated"]], "Table": [HEADER, *ROWS]},
        {"Old": [HEADER, ROWS[0]], "Sales": [HEADER, *ROWS]},
    ],
)
def test_the_table_is_found(workbook, sheets):
    assert read(workbook(**sheets)) == EXPECTED


def test_days_may_be_counted_from_1904(workbook):
    assert read(workbook(epoch=MAC_EPOCH, One=[HEADER, *ROWS])) == EXPECTED


def test_a_merged_cell_serves_each_of_its_rows(workbook):
    header = [["Simulated"], ["Day", "Till"], [None, "Shop", "Takings"]]
    rows = [ROWS[0], [None, "Quay", 3.0], ROWS[1], []]
    path = workbook(merged=["A1:C1", "A2:A3", "B2:C2", "A4:A5", "A6:A7", "B6:B7", "C6:C7"], One=header + rows)
    assert read(path) == [EXPECTED[0], {"day": "2024-03-02", "shop": "Quay", "takings": 3.0}, EXPECTED[1]]


def test_a_tall_row_is_not_read_twice(workbook):
    rows = [[*HEADER, "Note"], [*ROWS[0], "wet"], [None, None, None, "windy"]]
    with pytest.raises(DataError, match="One:3"):
        read(workbook(merged=["A2:A3", "B2:B3", "C2:C3"], One=rows))


def test_a_zero_that_stands_in_for_a_formula_is_refused(workbook):
    stale = io.BytesIO()
    path = workbook(One=[HEADER, [*ROWS[1][:2], "=1+1"]])
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(stale, "w") as copy:
        for name in source.namelist():
            copy.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", source.read(name)))
    with pytest.raises(DataError, match="formula in C2"):
        read(io.BytesIO(stale.getvalue()))


def test_an_open_file_is_known_by_its_content(workbook):
    with open(workbook(One=[HEADER, *ROWS]), "rb") as file:
        assert read(io.BytesIO(file.read())) == EXPECTED


def test_a_sheet_must_be_named_if_several_fit(workbook):
    path = workbook(March=[HEADER, ROWS[0]], April=[HEADER, *ROWS])
    with pytest.raises(DataError, match=r"each of the sheets `March`.* `April`"):
        read(path)
    assert read(f"{path}#April") == EXPECTED
    with pytest.raises(DataError, match="no sheet `Apirl`"):
        read(f"{path}#Apirl")


def test_a_number_is_not_read_by_the_marks_of_a_text_beside_it(workbook):
    rows = read(workbook(One=[HEADER, ROWS[0], [ROWS[0][0], "Quay", "1,5"]]))
    assert [row["takings"] for row in rows] == [2.125, 1.5]


@pytest.mark.parametrize(
    ("cell", "complaint"), [("#DIV/0!", r"One:5: .*`#DIV/0!`"), ("=1+1", "formula in C5 has never been computed")]
)
def test_a_fault_names_its_row(workbook, cell, complaint):
    with pytest.raises(DataError, match=complaint):
        read(workbook(One=[["Title"], HEADER, ROWS[0], [], [*ROWS[1][:2], cell]]))


def test_a_workbook_past_a_limit_is_refused(workbook, monkeypatch):
    with pytest.raises(DataError, match="spans more than 20,000,000 cells"):
        read(workbook(One=[HEADER, *[[]] * 2000, {"XFD": 1}]))
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 2**20)
    path = workbook(One=[HEADER, *ROWS])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", b" " * 2**21)
    with pytest.raises(DataError, match="unzips to more than 1 MiB"):
        read(path)


def test_a_damaged_workbook_is_named(workbook):
    path = workbook(One=[HEADER, *ROWS])
    with open(path, "r+b") as file:
        file.truncate(2000)
    with pytest.raises(DataError, match="damaged"):
        read(path)
