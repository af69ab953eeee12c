import csv
import io
import json
import math
import random

import pytest

from funfer.runtime.results.as_csv import as_csv
from funfer.runtime.results.as_json import as_json
from funfer.runtime.results.as_table import as_table
from funfer.runtime.results.digits import number, probability


def test_json_format_1(report):
    assert json.loads(as_json(report)) == {
        "format": 1,
        "engine": "ep",
        "exact": False,
        "accuracy": "unchecked",
        "accuracy_note": "ep is approximate here, and nothing has checked it; try `funfer verify` on a few rows",
        "converged": True,
        "sweeps": 7,
        "log_evidence": -12.5,
        "warnings": [],
        "seconds": {"compile": 0, "read": 0, "infer": 0},
        "marginals": {
            "edge": {"family": "Gaussian", "mean": 0.5, "variance": 0.01},
            "skill": {"family": "Gaussian", "labels": [["Otters", "Foxes"]], "mean": [1, -2], "variance": [4, 0.25]},
            "form": {
                "family": "Gaussian",
                "labels": [["Otters", "Foxes"], ["Low", "High"]],
                "mean": [[1, 2], [3, 4]],
                "variance": [[1, 1], [1, 1]],
            },
            "ragged": {"family": "Gaussian", "mean": [[1], [], [2, 3]], "variance": [[1], [], [4, 9]]},
            "sick": {"family": "Bernoulli", "mean": 0.25, "variance": 0.1875},
            "count": {
                "family": "Categorical",
                "values": [0, 1, 2],
                "probs": [0.5, 0.49, 0.01],
                "mean": pytest.approx(0.51),
                "variance": pytest.approx(0.2699),
            },
            "level": {"family": "Categorical", "values": ["Low", "High"], "probs": [0.25, 0.75]},
            "states": {"family": "Categorical", "values": ["Low", "High"], "probs": [[0.1, 0.9], [0.6, 0.4]]},
        },
    }


def test_json_is_strict_and_tells_of_trouble(make):
    wide = make.real([0, 1], [math.inf, 2], [[0, 2]])
    report = make.report({"x": wide}, converged=False, log_evidence=-math.inf, effective_samples=12.5)
    document = json.loads(as_json(report), parse_constant=pytest.fail)
    assert document["marginals"]["x"]["variance"] == [None, 2]
    assert (document["converged"], document["log_evidence"], document["effective_samples"]) == (False, None, 12.5)
    assert "did not converge" in document["warnings"][0]


def test_csv_has_every_item_and_value(report):
    rows = list(csv.DictReader(io.StringIO(as_csv(report))))
    assert list(rows[0]) == ["name", "index1", "index2", "mean", "sd", "lower95", "upper95", "value", "probability"]
    found = {(row["name"], row["index1"], row["index2"], row["value"]): row for row in rows}
    assert len(found) == len(rows) == 1 + 2 + 4 + 3 + 1 + 4 + 2 + 4
    assert float(found["skill", "Foxes", "", ""]["upper95"]) == pytest.approx(-2 + 0.5 * 1.959963985)
    assert found["form", "Foxes", "Low", ""]["mean"] == "3.0"
    assert found["ragged", "2", "1", ""]["sd"] == "3.0"
    assert found["states", "1", "", "High"]["probability"] == "0.4"


def test_csv_labels_are_not_formulas(make):
    risky, plain = ["=1+1", "+a", "-1+1", "@sum", " =1", "\tx", "-1\n+2"], ["-3", 'a,"b"\nc', "Zürich"]
    report = make.report({"x": make.by_team([0] * 10, [1] * 10)}, teams=risky + plain)
    labels = [row["index1"] for row in csv.DictReader(io.StringIO(as_csv(report), newline=""))]
    assert labels == [f"'{label}" for label in risky] + plain


def test_table(make):
    summaries = {
        "skill": make.by_team([1.0, -12.0], [4.0, 0.25]),
        "sick": make.coin(0.25),
        "count": make.whole((0, 1, 2), [0.5, 0.49, 0.01]),
        "level": make.choice(("Low", "High"), [0.25, 0.75]),
        "odd": make.real(0, 1, family="Mixture"),
        "none": make.real([], [], [[0, 0]]),
    }
    assert as_table(make.report(summaries, teams=("Otters", "東京"), note="joint")).splitlines() == [
        "name               mean      sd   95% interval",
        "skill[Otters]     1.00    2.00     -2.92  to   4.92",
        "skill[東京]     -12.000   0.500   -12.980 to -11.020",
        "sick              0.250",
        "count             0.510   0.520     0     to   1",
        "level = Low       0.250",
        "level = High      0.750",
        "odd               0.00    1.00     -1.96  to   1.96  ~",
        "none (empty)",
        "~ the interval of a Gaussian with this mean and sd",
        "",
        "ep (joint): converged after 7 sweeps, log evidence -12.500, accuracy unchecked",
    ]


def test_a_long_array_is_cut_to_its_highest_and_lowest(make):
    means = random.Random(0).sample(range(1500), 1500)
    report = make.report({"x": make.by_team(means, [1] * 1500)}, teams=[f"t{mean}" for mean in means])
    names = [line.split("  ")[0] for line in as_table(report).splitlines()[1:-2]]
    highest, lowest = range(1499, 1489, -1), range(9, -1, -1)
    assert names == [*(f"x[t{n}]" for n in highest), "... 1,480 more", *(f"x[t{n}]" for n in lowest)]


def test_many_values_are_cut_to_the_likeliest(make):
    probs = [[0.05, 0.4, 0.05, 0.3, 0.2]]
    lines = as_table(make.report({"x": make.choice(tuple("abcde"), probs, array=True)})).splitlines()[1:-2]
    assert [" ".join(line.split()) for line in lines] == [
        "x[0] = b 0.400",
        "x[0] = d 0.300",
        "x[0] = e 0.200",
        "x[0]: 2 other values 0.100",
    ]


def test_labels_cannot_drive_or_flood_the_terminal(make):
    text = as_table(make.report({"x": make.by_team([0, 0], [1, 1])}, teams=("\x1b[2J\n[b]", "a" * 9999 + "z")))
    assert r"x[\x1b[2J\n[b]]" in text
    assert "aaz]" in text
    assert all(line.isprintable() and len(line) < 120 for line in text.splitlines())


def test_the_status_line_says_when_not_to_trust(make):
    assert (
        as_table(make.report({}, converged=False, log_evidence=None))
        == "ep: NOT converged after 7 sweeps, accuracy rough"
    )


@pytest.mark.parametrize(
    ("value", "sd", "text"),
    [
        (1e9 + 0.00123, 1e-3, "1000000000.00123"),
        (1234.5678, 250, "1235"),
        (-1e-9, 1, "0.00"),
        (1.23456e-12, 1e-14, "1.2346e-12"),
        (6.02214e23, 1e20, "6.02214e+23"),
        (1e-30, 1e-12, "0"),
        (0.1 + 0.2, 0, "0.3"),
        (2.5, 1e-300, "2.500000000000000"),
        (math.inf, 1, "inf"),
        (5e-324, 5e-324, "4.94e-324"),
    ],
)
def test_digits_follow_the_uncertainty(value, sd, text):
    assert number(value, sd) == text


def test_only_certainty_reads_as_zero_or_one():
    assert [probability(p) for p in (0, 1e-20, 0.5, 1 - 1e-6, 1)] == ["0", "1.00e-20", "0.500", "0.99999900", "1"]
