"""A label that the model names and the data lacks."""

import pytest

import funfer

GAMES = {"team": ["Peru", "Chile", "Peru"], "won": [True, False, True]}
HEAD = "index Team\ndata games : { team: Team; won: bool }[]\n"
GENERAL = "let rec down n = if n = 0 then 0 else down (n - 1)\nlet _ = down 1\n"
COUNTING = """let count team = Array.length (Array.filter (fun g -> g.team = team) games)
let others = Array.sum [| for g in games -> match g.team with "Perou" -> 0 | _ -> 1 |]
let heads = sample (Bernoulli(0.5))
if heads then observe (sample (Categorical([| for t in Team -> 1.0 |])) = "Cuba")
let are_same = ("Cuba" : Team) = "Perou"
{ counts = Array.map count [| "Peru"; "Perou" |]; others = others; heads = heads; are_same = are_same }"""


def infer(text, engine="ep", **options):
    return funfer.compile(HEAD + text).infer(games=GAMES, options=funfer.Options(engine=engine, **options))


@pytest.mark.parametrize(
    ("prefix", "engine"),
    [("", "exact"), ("", "reference"), (GENERAL, "exact"), pytest.param("", "importance", marks=pytest.mark.slow)],
)
def test_it_equals_no_cell(prefix, engine):
    with pytest.warns(UserWarning, match="equals no cell") as caught:
        posterior = infer(prefix + COUNTING, engine)
    assert list(posterior.counts.mean) == pytest.approx([2, 0])
    assert [posterior[name].mean for name in ("others", "heads", "are_same")] == pytest.approx([3, 0, 0])
    assert len(caught) == 2
    assert any('"Perou"' in str(one.message) and "`Peru`" in str(one.message) for one in caught)


@pytest.mark.parametrize(
    "text",
    [
        'let pick t = [| for t in Team -> 1.0 |].[t]\npick "Perou"',
        'let pair = { team = ("Perou" : Team); n = 1 }\n[| for t in Team -> 1.0 |].[pair.team]',
        'let t = "Perou"\nif games.[0].team = t then games.[0].team else t',
        'let f = mem (fun n -> if n > 0 then "Perou" else games.[0].team)\nf 1',
        'Array.fold (fun _ t -> t) games.[0].team [| "Perou" |]',
    ],
)
def test_as_a_position_or_a_result_it_is_an_error(text):
    with pytest.raises(funfer.FunferError, match='the data has no `Team` called "Perou"'):
        infer(text, "reference")


def test_an_impossible_observation_names_it():
    with pytest.raises(funfer.InferenceError, match=r'(?s)probability zero.*"Perou".*`Peru`'):
        infer("let best = sample (Categorical([| for t in Team -> 1.0 |]))\nbest", "exact", given=['best = "Perou"'])


def test_an_update_may_bring_it():
    text = """let edge = sample (Gaussian(0.0, 1.0))
for g in games do observe (g.won = (sample (Gaussian((if g.team = "Cuba" then edge else 0.0), 1.0)) > 0.0))
edge"""
    with pytest.warns(UserWarning, match="Cuba"):
        first = infer(text)
    assert first.edge.mean == pytest.approx(0.0)
    later = first.update(games={"team": ["Cuba"], "won": [True]})
    assert later.edge.mean == pytest.approx(0.5642, abs=1e-4)  # 1 / √π
