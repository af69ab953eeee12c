import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from funfer.runtime import data
from funfer.runtime.errors import DataError
from funfer.runtime.schema import Array, Index, Input, implied_input

DAY, YEAR = Index("Day", order="date"), Index("Year", order="int")
DAYS = [datetime.date(2024, 3, 13), datetime.date(1969, 12, 1), datetime.date(2024, 2, 29)]


def read(values, index=DAY, known=()):
    return data.read([Input("xs", Array(index))], [index], {"xs": values}, {index.name: known})


def labels(values, index=DAY):
    found = read(values, index)
    members = found.members[index.name]
    return [members[position] for position in found.columns["xs"][0].values]


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y-%m-%dT23:30:00-05:00", "%Y-%m-%d 00:00:00.000", "%Y年%m月%d日"),
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d. %m. %Y", "%m-%d-%Y", "%m/%d/%Y 1:05 PM", "%d/%m/%y"),
        *("%d %B %Y", "%d-%b-%y", "%b %d, %Y", "%A, %B %dth, %Y", "%d%b%Y"),
    ],
)
def test_a_column_in_one_spelling_is_read(form):
    text = "day\n" + "".join(f'"{day.strftime(form)}"\n' for day in DAYS)
    assert labels(io.StringIO(text)) == [day.isoformat() for day in DAYS]


@pytest.mark.parametrize(
    "container",
    [
        list,
        pa.array,
        pl.Series,
        pd.to_datetime,
        lambda days: np.array(days, "datetime64[D]"),
        lambda days: np.array(days, "datetime64[ns]"),
        lambda days: pd.Series(pd.to_datetime(days)).dt.to_period("D"),
        lambda days: pd.Series(pd.to_datetime(days).tz_localize("Asia/Tokyo")),
        lambda days: pa.array(pd.to_datetime(days).tz_localize("Asia/Tokyo")),
        lambda days: pl.Series(days).cast(pl.Datetime).dt.replace_time_zone("Asia/Tokyo"),
    ],
)
def test_the_date_types_give_their_own_calendar_day(container):
    assert labels(container(DAYS)) == [day.isoformat() for day in DAYS]


def test_members_rise_and_have_the_parts_that_the_calendar_gives():
    days = [datetime.date(1890, 1, 1) + datetime.timedelta(997 * step) for step in range(60)]
    found = read(days[::-1] + days)
    assert found.members["Day"] == tuple(day.isoformat() for day in days)
    parts = {part: found.columns[implied_input(DAY, part).name][0].values for part in ("year", "month", "weekday")}
    assert list(zip(*parts.values(), strict=True)) == [(day.year, day.month, day.weekday()) for day in days]
    assert read(["10", "9", "-3", 9.0], YEAR).members["Year"] == ("-3", "9", "10")


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        (["01/01/2024", "03/04/2024"], "may be 2024-03-04 or 2024-04-03"),
        (["2024-04-13", "03/04/2024"], "which the month"),
        (["13-03-24"], "may be 2013-03-24 or 2024-03-13"),
        (["13/04/2024", "04/14/2024"], "has its month first, but the `13/04/2024`"),
        (["2024-01-03", "13/03/2024"], "may have swapped"),
        (["13/03/49", "14/03/51"], "century is in doubt"),
        (["2023-02-29"], "no day of the calendar"),
        ([45352], "does not say where it starts"),
        ([2024], "index Year : int"),
        (["Mar-24"], "not a date"),
        (["2024-03-01", None], "missing"),
    ],
)
def test_a_doubtful_date_is_refused(values, complaint):
    with pytest.raises(DataError, match=complaint):
        read(values)


def test_what_is_guessed_or_dropped_gets_a_warning():
    assert "is read as 1955-03-13" in read(["13/03/55"]).warnings[0]
    assert "are one member" in read(["2024-03-01 09:00", "2024-03-01 17:00"]).warnings[0]
    assert not read(["2024-03-01 09:00", "2024-03-02 17:00"]).warnings


def test_only_later_members_may_be_added():
    assert read([2030, 2010], YEAR, ("2010", "2020")).members["Year"] == ("2010", "2020", "2030")
    for early in (2000, 2015):
        with pytest.raises(DataError, match=f"holds {early}, a new member of `Year` before"):
            read([2030, early], YEAR, ("2010", "2020"))
