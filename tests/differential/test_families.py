import pytest

from .families import FAMILIES
from .trial import PROGRAMS, QUICK, try_family


@pytest.mark.parametrize("name", FAMILIES)
def test_semantics_passes_and_engines_agree(name):
    tally = try_family(name)
    print(f"\n{name}: {dict(sorted(tally.items()))}")
    assert tally["answered"] > tally["programs"] / 4, "too few programs have an answer to compare"
    assert tally["reference refused"] <= tally["programs"] / 5
    for engine in FAMILIES[name].engines:
        assert tally[f"{engine} refused"] <= tally["programs"] / 2, f"`{engine}` refuses most of this family"
    for sampler in FAMILIES[name].samplers:
        assert tally[f"{sampler} agreed"] or PROGRAMS <= QUICK, f"`{sampler}` answers none of this family"
