import datetime
import io
import zipfile

import openpyxl
import pytest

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
    def write(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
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


def test_an_open_file_is_known_by_its_content(workbook):
    with open(workbook(One=[HEADER, *ROWS]), "rb") as file:
        assert read(io.BytesIO(file.read())) == EXPECTED


def test_a_sheet_must_be_named_if_several_fit(workbook):
    path = workbook(March=[HEADER, ROWS[0]], April=[HEADER, *ROWS])
    with pytest.raises(DataError, match="each of the sheets `March`.* `April`"):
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
