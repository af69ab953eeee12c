import math

import pytest
from hypothesis.internal.conjecture import engine as hypothesis_engine

from .families import FAMILIES
from .trial import LONG, QUICK, try_family


def check_family(name, programs):
    family, counts = FAMILIES[name], try_family(name, programs)
    print(f"\n{name}: {dict(sorted(counts.items()))}")
    assert counts["answered"] > counts["programs"] / 4, "too few programs have an answer to compare"
    assert counts["reference refused"] <= counts["programs"] / 5
    for engine in family.engines:
        assert counts[f"{engine} refused"] <= counts["programs"] / 2, f"`{engine}` refuses most of this family"
    for sampler in family.samplers:
        assert counts[f"{sampler} agreed"] > 0, f"`{sampler}` answers none of this family"
    approximations = counts["ep came near"] + counts["ep missed"]
    assert counts["ep missed"] <= math.ceil(family.may_miss * approximations), "`ep` is far off too often"
    if family.approximate:
        assert approximations > counts["answered"] / 2, "too few answers are approximate"
    return counts


@pytest.mark.parametrize("name", FAMILIES)
def test_a_few_programs_agree(name, monkeypatch):
    # Hypothesis has no setting for this, and would spend five minutes on each failing family.
    monkeypatch.setattr(hypothesis_engine, "MAX_SHRINKING_SECONDS", 15)
    check_family(name, QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_many_programs_agree(name):
    counts = check_family(name, LONG)
    for sampler in FAMILIES[name].samplers:
        assert counts[f"{sampler} agreed"] >= counts["answered"] / 2, f"`{sampler}` refuses or warns on most answers"
