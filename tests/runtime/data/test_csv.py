import gzip
import random
import unicodedata

import numpy as np
import pytest

from funfer.runtime.data import arrow
from funfer.runtime.data.csv import cells
from funfer.runtime.errors import DataError

pytestmark = pytest.mark.usefixtures("route")

GAMES = "{ home_team: Team; goals: int; odds: real; won: bool }[]"
CLEAN = "day,home_team,goals,odds,won\nMon,Curaçao,1200,1.5,true\nTue,NA,3,-0.25,false\nWed,007,0,1234.5,true\n"
EXPECTED = [
    {"home_team": "Curaçao", "goals": 1200, "odds": 1.5, "won": True},
    {"home_team": "NA", "goals": 3, "odds": -0.25, "won": False},
    {"home_team": "007", "goals": 0, "odds": 1234.5, "won": True},
]
SEMICOLONS = CLEAN.replace(",", ";")
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands commas": CLEAN.replace("1200", '"1,200"').replace("1234.5", '"1,234.5"'),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("12", "1\xa02"),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "title": "Results, 2024\n\n" + CLEAN,
    "padded title": "Results,,,,\n,,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\nTue", "\n\n,,,,\n   \nTue") + ",,,,\n\n",
    "spaces": CLEAN.replace(",", " , "),
    "quotes": '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "spaces round quotes": CLEAN.replace(",NA,", ', "NA" ,'),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "header style": CLEAN.replace("home_team", "Home Team").replace("goals", "GOALS"),
    "truth": CLEAN.replace("true", "YES").replace("false", "0"),
    "numerals": CLEAN.replace(",3,", ",3.0,").replace("1200", "1.2E3").replace("-", "−"),
    "joined files": CLEAN.replace("Wed", "\ufeff" + CLEAN.splitlines()[0] + "\nWed"),
    "joined and quoted": CLEAN.replace("Wed", '\ufeff"' + CLEAN.splitlines()[0].replace(",", '","') + '"\nWed'),
    "next line": CLEAN.replace("\n", "\x85"),
    "line separator": CLEAN.replace("\n", "\u2028"),
    "truth in German": SEMICOLONS.replace("true", "WAHR").replace("false", "FALSCH"),
    "spaces for commas": CLEAN.replace(",", "  "),
    "markdown": "".join(
        f"| {line.replace(',', ' | ')} |\n" for line in CLEAN.replace("\n", "\n---,:---,---:,---,---\n", 1).splitlines()
    ),
    "fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_table_reads_the_same_however_it_was_saved(read, save, content):
    assert read(GAMES, save(content)) == EXPECTED
    assert read.data.warnings == ()


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN.encode("cp1252"), "t.csv:2: the encoding is not UTF-8"),
        (CLEAN + "Total,,1203,1235.75,\n", "t.csv:5: the last row, `Total`, holds the totals"),
        (CLEAN + "\nSource: the league,,,,\n# saved today\n", "t.csv:6: from here on the lines are read as notes"),
        (CLEAN.replace("Wed", "# postponed\nWed"), "t.csv:4: a line of one cell that starts with `# `"),
        (CLEAN.replace(",", "\t").replace("Tue", '"Super" Tue'), "t.csv:3: a quote does not enclose its cell"),
        (CLEAN.replace("won", "won,note"), "t.csv:2: this row has only 5 of 6 cells"),
    ],
)
def test_a_guess_comes_with_a_warning(read, save, content, warning):
    assert read(GAMES, save(content)) == EXPECTED
    assert [text[: len(warning)] for text in read.data.warnings] == [warning]


@pytest.mark.parametrize(
    ("type", "content", "expected", "warning"),
    [
        ("real[]", "weight,note\n1,ok\n2,", [1, 2], "the column `weight`"),
        ("real[Team]", "name,seed,note\na,1,ok", {"a": 1}, "the column `seed`"),
        ("real[Team]", "seed,name\n1,a", {"a": 1}, "the second column"),
        ("real[]", "Weights\n\ngrams\n2", [2], "t.csv:1: this line is read as a title"),
        ("Sky[]", "Claer\nCloudy", ["Cloudy"], "t.csv:1: this line is read as the header"),
        ("Team[]", "Team A\nTeam B", ["Team B"], "t.csv:1: this line is read as the header"),
    ],
)
def test_a_guessed_column_or_header_is_named(read, save, type, content, expected, warning):
    assert read(type, save(content)) == expected
    assert warning in read.data.warnings[0]


def test_a_team_called_total_stays(read, save):
    assert read("real[Team]", save("team,x\nA,1\nB,2\nTotal,5")) == {"A": 1, "B": 2, "Total": 5}
    assert "read as data" in read.data.warnings[0]


@pytest.mark.parametrize(
    ("rows", "line"),
    [
        ("a,1\nb,2\n,3", 4),
        ("a,1\nb,2\nAll teams,3", 4),
        ("a,1\nb,2\nAverage,1.5", 4),
        ("Total,3\na,1\nb,2", 2),
        ("a,1\nb,2\nc,3", None),
        ("a,1\nb,2\n,4", None),
        ("a,1\nb,2\nAll Blacks,4", None),
    ],
)
def test_a_row_that_may_sum_up_the_others_is_named(read, save, rows, line):
    assert len(read("{ x: real }[]", save("team,x\n" + rows))) == 3
    assert [text[:8] for text in read.data.warnings if "totals" in text] == [f"t.csv:{line}:"] * bool(line)


def test_a_row_that_only_starts_like_a_note_is_data(read, save):
    assert read("real[Team]", save("team,x\nA,1\nSource: B,2\n# 3,3")) == {"A": 1, "Source: B": 2, "# 3": 3}


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
def test_a_header_as_numpy_writes_it(read, save, separator):
    np.savetxt(save(""), [[1, 2.5], [3, 4]], delimiter=separator, header=f"x and y, measured\nx{separator}y")
    assert read("{ x: int; y: real }[]", "t.csv") == [{"x": 1, "y": 2.5}, {"x": 3, "y": 4}]


def test_a_space_that_does_not_break_is_a_space(read):
    assert read("Team[]", ["El Salvador", "El\xa0Salvador"]) == ["El Salvador"] * 2


@pytest.mark.parametrize("pair", [("d'Or", "d’Or"), ("A-B", "A–B"), ("Curaçao", "CuraÃ§ao"), ("A", '"A"')])
def test_labels_that_a_program_may_have_altered_draw_a_warning(read, pair):
    assert read("Team[]", pair) == list(pair)
    assert "two members of `Team`" in read.data.warnings[0]


def test_labels_that_look_alike_stay_apart_with_a_warning(read, save):
    assert read("Team[]", save("team\nPeru\nChile\nPERU")) == ["Peru", "Chile", "PERU"]
    assert read.data.warnings[0].startswith("t.csv:4: `PERU` and `Peru` differ only in case")


@pytest.mark.parametrize(
    ("row", "says"),
    [
        (",1,true", "column `n` of `xs` is empty"),
        ("17.5,1,true", "`17.5`, which is not a whole number"),
        ("0x10,1,true", "`0x10`, which is not a number"),
        ("1_0,1,true", "`1_0`, which is not a number"),
        ("10²,1,true", "`10²`, which is not a number"),
        ("9223372036854775808,1,true", "too large"),
        ("1,1e999,true", "too large"),
        ("1,-inf,true", "column `x` of `xs` holds `-inf`, which is not finite"),
        ("1,NaN,true", "column `x` of `xs` is missing (`NaN`)"),
        ("1,(2.5),true", "minus sign"),
        ('1,"1,234",true', "thousands separator"),
        ("1,2,2", "`2`, which is not a `bool`"),
        ("1,2,5,true", "has 4 cells"),
        ('1,2,"true\n3,4,false', "quote"),
    ],
)
def test_an_error_names_the_line_of_the_file(read, save, row, says):
    message = read.error("{ n: int; x: real; b: bool }[]", save(f'Title\nn,x,b\n\n1,"2\n",no\n{row}\n'))
    assert message.startswith("t.csv:6: error: ")
    assert says in message


@pytest.mark.parametrize(
    ("type", "content", "says"),
    [
        ("{ grams: real }[]", "gram,pups\n1,2", "t.csv:1: error: `xs` has no column `grams`"),
        ("{ a: real }[]", "a,a\n1,2", "2 columns that match `a`"),
        ("{ a: real; b: real }[]", "a,b\nkg,m\n1,2", "units"),
        ("{ a: real; b: real }[]", "a;b\n1.200;2,5\n7;3", "ambiguous"),
        ("{ a: int; b: int }[]", "a;b\n1.000;2", "ambiguous"),
        ("{ k: Sky }[]", "k\nClear\nClody", "did you mean `Cloudy`"),
        ("{ k: Team; n: int }[]", "k,n\n,1", "is empty"),
        ("real[]", "x\nheavy\n2", "t.csv:2:"),
        ("real[]", "a,b\n1,2", "one column"),
        ("real[][]", "a,b\n1,2,3\n4,5,6", "has 3 cells"),
        ("real[Team]", "k,v\na,1\na,2", "t.csv:3:"),
        ("(int * int)[]", "1,2,3", "3 columns"),
        ("real[]", " \n", "empty"),
        ("real[]", "x\n" + "1" * 200_000, "longer than"),
    ],
    ids=lambda value: value[:20],
)
def test_a_table_of_the_wrong_shape_is_refused(read, save, type, content, says):
    assert says in read.error(type, save(content))


@pytest.mark.parametrize(
    ("type", "content", "expected"),
    [
        ("real[]", "weight\n1\n2.5", [1, 2.5]),
        ("real[]", "1\n2.5", [1, 2.5]),
        ("real[]", "weight\n1,5\n2", [1.5, 2]),
        ("real[]", "id,XS\n7,1\n8,2", [1, 2]),
        ("real[]", ",weight\n0,1.5\n1,2", [1.5, 2]),
        ("real[]", "weight\n", []),
        ("int[]", "9007199254740993\n-9223372036854775808", [9007199254740993, -(2**63)]),
        ("real option[]", 'x\n1\n\nNA\n2\n""\n', [1, None, None, 2, None]),
        ("bool[]", "yes\nno", [True, False]),
        ("Sky[]", "cloudy\nClear", ["Cloudy", "Clear"]),
        ("Team[]", "team\nLee, K\n#1", ["Lee, K", "#1"]),
        ("Tag[]", "#a\n#b\n#a", ["#a", "#b", "#a"]),
        ("real[][]", "# made today\na,b\n1,2\n3,4", [[1, 2], [3, 4]]),
        ("real[][]", "100 200\n300 400", [[100, 200], [300, 400]]),
        ("real[][]", "0,1\n1.5,2.5", [[1.5, 2.5]]),
        ("int[][]", "0,1\n1,0", [[0, 1], [1, 0]]),
        ("int[][][]", 'a,b\n[1],"[2, 3]"\n[],[4]', [[[1], [2, 3]], [[], [4]]]),
        ("(Team * int)[]", "a,1\nb,2", [("a", 1), ("b", 2)]),
        ("real[Team]", "a,1\nb,2", {"a": 1, "b": 2}),
        ("real[Team]", "2020,team\n1,a", {"a": 1}),
        ("{ x: int }[Team]", "x,name\n1,a\n2,b", {"a": {"x": 1}, "b": {"x": 2}}),
        ("real[][Team]", "name,p,q\na,1,2", {"a": [1, 2]}),
        ("int[Year][Team]", "t,20,21\na,1,2\nb,3,4", {"a": {"20": 1, "21": 2}, "b": {"20": 3, "21": 4}}),
        ("int[Year][Team]", "year,team,n\n20,a,1\n21,a,2", {"a": {"20": 1, "21": 2}}),
        ("{ k: Team option; s: Sky option }[]", "k,s\nNA,NA\na,", [{"k": None, "s": "NA"}, {"k": "a", "s": None}]),
        ("{ word: Word }[]", "doc,word\nd,word\nd,doc", [{"word": "word"}, {"word": "doc"}]),
        ("{ a: int; b: real }", "a,b\n1,2", {"a": 1, "b": 2}),
    ],
)
def test_the_type_says_what_the_columns_mean(read, save, type, content, expected):
    assert read(type, save(content)) == expected


def test_members_come_row_by_row_in_the_order_of_the_columns(read, save):
    read("{ away: Team; home: Team }[]", save("home,away\nc,a\nb,d\n\na,e"))
    assert read.data.members == {"Team": ("c", "a", "b", "d", "e")}
    assert [read.data.place("xs", row) for row in (None, 0, 2)] == ["t.csv:1", "t.csv:2", "t.csv:5"]


@pytest.mark.parametrize("count", [60, pytest.param(300, marks=pytest.mark.slow)])
def test_both_routes_agree_on_damaged_tables(read, save, monkeypatch, count):
    def outcome(type, limit):
        monkeypatch.setattr(cells, "LARGE_CELLS", limit)
        try:
            return read(type, "t.csv"), read.data.warnings
        except DataError as error:
            return str(error)

    splits, split = [], arrow.split
    monkeypatch.setattr(arrow, "split", lambda *arguments: splits.append(split(*arguments)) or splits[-1])
    pieces = [
        '"',
        '""',
        ",",
        ";",
        "\n",
        "\n\n",
        " ",
        "\t",
        ".",
        "e",
        "-",
        "+",
        "0",
        "NA",
        "\u2003",
        "\0",
        "\ufeff",
        "é",
    ]
    tables = [(GAMES, CLEAN), (GAMES, SAVED["quotes"]), (GAMES, SAVED["decimal commas"])]
    tables += [("real option[]", "x\n1\n\n2.5\n3"), ("Team[]", 'team\na\n"b"\nc'), ("int[][]", "1,2\n3,4\n5,6")]
    rng = random.Random(0)
    for _ in range(count):
        type, text = rng.choice(tables)
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(pieces) + text[at + rng.randint(0, 1) :]
        save(text)
        assert outcome(type, 0) == outcome(type, 10**12), text
    assert sum(result is not None for result in splits) > count / 3


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize(
    ("type", "content", "expected"),
    [
        ("int", "a\tb\n1,234.5\t12\n2.25\t1,500", 1500),
        ("int", "a\tb\n2.25\t1,000", 1000),
        ("int", "a\tb\nx\t1,500\nx\t1,000", 1000),
        ("int", "a;b\n2,25;1.000", 1000),
        ("real", "a\tb\n1,234.5\t1,500", 1500),
        ("real", 'a,b\n"1,234.5","1,500"', 1500),
        ("real", "a;b\n1.234,5;1.500", 1500),
        ("int", "a\tb\nx\t1,000", "ambiguous"),
        ("int", "a;b\n2,25;1,500", "not a whole number"),
        ("int", "a,b\n2.25,1.500", "not a whole number"),
        ("real", "a;b\n01.02;1,500", "ambiguous"),
        ("real", "a;b\n1,234.5;1\n2,5;1,500", "ambiguous"),
    ],
)
def test_the_file_and_the_type_decide_on_thousands(read, save, type, content, expected):
    if isinstance(expected, str):
        assert expected in read.error(f"{{ b: {type} }}[]", save(content))
    else:
        assert read(f"{{ b: {type} }}[]", save(content))[-1] == {"b": expected}


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize(
    ("type", "content", "expected", "warns"),
    [
        ("int[][]", "0,1\n5,6\n7,8", [[0, 1], [5, 6], [7, 8]], "t.csv:1: this line is read as data"),
        ("int[][]", "0,1\n1,1", [[0, 1], [1, 1]], None),
        ("K[]", "0\np\nq", ["0", "p", "q"], "t.csv:1: `0` is read as a value"),
        ("int[]", "0\n3\n1", [0, 3, 1], None),
        ("real[][]", "2020,2021\n1.5,2.5", [[2020, 2021], [1.5, 2.5]], "t.csv:1: this line is read as data"),
        ("real[][]", ",2020,2021\n0,1.5,2\n1,3,4", [[1.5, 2], [3, 4]], None),
        ("int option[][]", ",5,6\n1,2,3", [[None, 5, 6], [1, 2, 3]], None),
        ("real[][]", ",Unnamed: 0.1,Unnamed: 0,a\n7,7,7,1.5", [[1.5]], None),
        ("real[][]", '"a" "b"\n"1" 1.5 3\n"2" 2.5 4', [[1.5, 3], [2.5, 4]], "t.csv:1: the header is one cell short"),
        ("{ a: int }[]", "a\tb\nx\t1\t3\ny\t2\t4", [{"a": 1}, {"a": 2}], "t.csv:1: the header is one cell short"),
        ("real[]", 'xs\n1.5\n""\n2', [1.5, 2], "t.csv:3: this empty row is left out"),
        ("int[][]", "a,b\n1,2\n,\n3,4", [[1, 2], [3, 4]], "t.csv:3: this empty row is left out"),
        ("int[][]", "a,b\n1,2\n,\n,", [[1, 2]], None),
        ("K[]", "xs\n1.23457E+11", ["1.23457E+11"], "t.csv:2: `1.23457E+11` looks like an id"),
    ],
)
def test_a_guess_about_what_another_program_wrote_is_never_silent(read, save, type, content, expected, warns):
    assert read(type, save(content)) == expected
    assert [warning[: len(warns or "")] for warning in read.data.warnings] == ([warns] if warns else [])
