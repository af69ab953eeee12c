"""Writes the simulated data of the examples other than the league: python examples/simulate.py"""

import csv
from pathlib import Path

import numpy as np


def customers(count: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    price, years = rng.uniform(60, 180, count).round(), rng.exponential(3.0, count).round(1)
    return {"renewed": rng.logistic(size=count) < 2.0 - 0.02 * price + 0.3 * years, "price": price, "years": years}


def trees(count: int, orchards: int) -> dict[str, np.ndarray]:
    """Orchards differ widely in size, and first appear in the order of their numbers."""
    rng = np.random.default_rng(0)
    sizes = 1 + rng.multinomial(count - orchards, rng.dirichlet(np.ones(orchards)))
    orchard, pruned = np.repeat(np.arange(orchards), sizes), rng.integers(2, size=count)
    crop = rng.normal(rng.normal(40.0, 4.0, orchards)[orchard] + 3.0 * pruned, 8.0)
    return {"orchard": orchard, "pruned": pruned, "crop": crop.round(1)}


def commutes(count: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    group = rng.choice(3, count, p=[0.3, 0.5, 0.2])
    return {"minutes": rng.normal(np.array([9.0, 22.0, 45.0])[group], np.array([2.0, 3.0, 6.0])[group]).round(1)}


TOPICS = [
    words.split() for words in ("cat lost collar reward", "choir hall concert tickets", "sale ladder bicycle cheap")
]


def tokens(notices: int, length: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    topic = np.concatenate([rng.choice(3, length, p=blend) for blend in rng.dirichlet(np.full(3, 0.3), notices)])
    word = np.array(TOPICS)[topic, rng.integers(4, size=len(topic))]
    return {"notice": np.repeat(np.arange(notices), length), "word": word}


def labels(photos: int) -> dict[str, np.ndarray]:
    """Photo i shows animal i modulo 3. The last worker only guesses."""
    rng, care = np.random.default_rng(0), np.array([0.9, 0.85, 0.8, 0.6, 0.0])
    photo, worker = np.divmod(np.arange(5 * photos), 5)
    said = np.where(rng.random(len(photo)) < care[worker], photo % 3, rng.integers(3, size=len(photo)))
    names, animals = np.array(["Ann", "Bo", "Cy", "Di", "Ed"]), np.array(["Otter", "Mink", "Vole"])
    return {"photo": photo, "worker": names[worker], "animal": animals[said]}


def days(count: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    readings = rng.normal(12.0 + rng.normal(0.0, 0.05, count).cumsum(), 0.2).round(2)
    return {"day": np.arange(count), "gauge": np.where(rng.random(count) < 0.7, readings.astype(str), "")}


def games(count: int, teams: int, seasons: int) -> dict[str, np.ndarray]:
    """Teams stand in a ring and mostly meet their neighbours. Later seasons have more games."""
    rng = np.random.default_rng(0)
    skill = rng.normal(size=(teams, 1)) + rng.normal(0.0, 0.1, (teams, seasons)).cumsum(axis=1)
    season, first = np.sort(seasons * rng.beta(3.0, 1.0, count)).astype(int), rng.integers(teams, size=count)
    reach = np.where(rng.random(count) < 0.9, min(teams, 20), teams)
    second = (first + rng.integers(1, reach)) % teams
    has_won = rng.normal(skill[first, season]) > rng.normal(skill[second, season])
    return {"season": season, "winner": np.where(has_won, first, second), "loser": np.where(has_won, second, first)}


def fixtures(years: int) -> dict[str, np.ndarray]:
    """Four clubs play on the Saturdays from September to April."""
    rng, clubs = np.random.default_rng(2), np.array(["Herons", "Newts", "Otters", "Stoats"])
    saturdays = np.datetime64("2016-09-03") + 7 * np.arange(52 * years)
    skill = rng.normal(0.0, 0.3, len(clubs)) + rng.normal(0.0, 0.3 / 52**0.5, (len(saturdays), len(clubs))).cumsum(
        axis=0
    )
    month = saturdays.astype("datetime64[M]").astype(int) % 12 + 1
    weeks = np.flatnonzero((month >= 9) | (month <= 4))
    week = weeks.repeat(2)
    home, away = np.concatenate([rng.permutation(len(clubs)) for _ in weeks]).reshape(-1, 2).T
    lead = np.round(rng.normal(skill[week, home] + 0.3) - rng.normal(skill[week, away])).astype(int)
    each = rng.poisson(0.7, len(week))
    scores = {"home_score": each + np.maximum(lead, 0), "away_score": each + np.maximum(-lead, 0)}
    return {"date": saturdays[week], "home_team": clubs[home], "away_team": clubs[away], **scores}


def pupils(schools: int, classes: int, size: int) -> dict[str, np.ndarray]:
    """Each school has so many classes of that size. Any of eight examiners may mark any pupil."""
    rng, count = np.random.default_rng(0), schools * classes * size
    school, room, examiner = np.arange(count) // (classes * size), np.arange(count) // size, rng.integers(8, size=count)
    hours = rng.normal(0.0, 2.0, count).round(1)
    level, slope = rng.multivariate_normal([60.0, 2.0], [[36.0, 2.4], [2.4, 0.64]], schools)[school].T
    others = rng.normal(0.0, 3.0, schools * classes)[room] + rng.normal(0.0, 2.0, 8)[examiner]
    score = rng.normal(level + slope * hours + others, 7.0).round(1)
    solved = rng.binomial(20, 1.0 / (1.0 + np.exp(-0.4 - 0.2 * hours - 0.1 * (level - 60.0))))
    names = [f"{number // classes + 1}{'abcdefgh'[number % classes]}" for number in room]
    groups = {"school": school + 1, "room": np.array(names), "examiner": examiner + 1}
    return {**groups, "hours": hours, "score": score, "solved": solved}


if __name__ == "__main__":
    tables = {"renewals": customers(200), "orchards": trees(150, 12), "commutes": commutes(200)}
    tables |= {"notices": tokens(30, 10), "photos": labels(45), "reservoir": days(365), "seasons": games(2000, 6, 40)}
    tables |= {"pupils": pupils(20, 3, 8), "form": fixtures(8)}
    for name, table in tables.items():
        with Path(__file__).with_name(f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows([table, *zip(*table.values(), strict=True)])
