"""Learning rows one lot after another."""

import mpmath
import numpy as np
import pytest
from scipy import special, stats

import funfer

COUNTS = """index Shop
index Item
data sales : { shop: Shop; item: Item; count: int; happy: bool }[]
let shares = sample (Dirichlet([| for i in Item -> 0.5 |]))
let rate = [| for s in Shop -> sample (Gamma(2.0, 1.0)) |]
let content = sample (Beta(1.0, 1.0))
observe (3 = sample (Binomial(4, content)))
for s in sales do
    observe (s.item = sample (Categorical(shares)))
    observe (s.count = sample (Poisson(rate.[s.shop])))
    observe (s.happy = sample (Bernoulli(content)))
shares, rate, content"""

LINE = """data x : real[][]
data y : real[]
let level = sample (Gaussian(1000.0, 4.0))
let weights = [| for _ in x.[0] -> sample (Gaussian(level, 1.0)) |]
observe (999.0 = sample (Gaussian(weights.[0], 1.0)))
for i in 0 .. Array.length y - 1 do
    let own = sample (Gaussian(dot weights x.[i], 1.0))
    observe (y.[i] = sample (Gaussian(own, 1.0)))
    observe (y.[i] = sample (Gaussian(own, 2.0)))
weights, level"""

START = "data ys : real[]\nlet x = sample (Gaussian(0.0, 1.0))\n"


@pytest.mark.parametrize("engine", ["ep", "vmp"])
def test_counts_add_up_as_in_one_fit_while_members_arrive(compiled, alike, engine):
    sales = [
        {"shop": f"s{i // 7}", "item": f"i{i * i % (1 + i // 5)}", "count": i % 4, "happy": i % 3 > 0}
        for i in range(30)
    ]
    model = compiled(COUNTS, engine=engine)
    later = model.infer(sales=sales[:8]).update(sales[8:9]).update(sales=[]).update({"sales": sales[9:]})
    alike(later, model.infer(sales=sales), 1e-9, 1e-9)
    assert later.content.mean == pytest.approx((1 + 3 + 20) / (2 + 4 + 30))
    assert later.exact == (engine == "ep")


def test_a_linear_model_is_exact_with_variables_of_its_rows_and_its_own(compiled, alike):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(40, 3)) * [1.0, 1e3, 1e-2]
    y, model = x @ [1000.0, 1001.0, 998.0] + rng.normal(size=40), compiled(LINE)
    later = model.infer(x=x[:2], y=y[:2]).update(x=x[2:30], y=y[2:30]).update().update(x=x[30:], y=y[30:])
    alike(later, model.infer(x=x, y=y), 1e-6, 1e-5)
    assert later.exact
    with pytest.raises(funfer.DataError, match="`y` is not given"):
        later.update(x=x)
    with pytest.raises(TypeError, match="name the new rows"):
        later.update(y)


def test_a_vague_prior_and_a_fixed_sum_lose_no_digits(compiled, alike):
    text = """data gaps : (int * int * real)[]
let height = Array.init 3 (fun _ -> sample (Gaussian(0.0, 1e14)))
observe (Array.sum height = 30.0)
for (a, b, gap) in gaps do observe (gap = sample (Gaussian(height.[a] - height.[b], 0.01)))
height"""
    gaps, model = [(0, 1, 2.0), (1, 2, -1.0), (0, 2, 1.2), (2, 1, 0.9)], compiled(text)
    alike(model.infer(gaps=gaps[:2]).update(gaps[2:]), model.infer(gaps=gaps), 1e-5, 1e-5)


def test_the_factorised_store_takes_its_marginals_as_the_next_prior(league, compiled):
    options = funfer.Options(gaussians="factorised", tolerance=1e-7)
    earlier = league.model.infer(games=league.games[-500:], options=options).update(league.games[-900:-500])
    text = league.text.replace("data spread : real = 1.0", "data prior : (real * real)[Team]")
    prior = {team: (own.mean, own.variance) for team, own in earlier.skill.items()}
    text = text.replace("0.0, spread", "fst prior.[t], snd prior.[t]")
    expected, later = (
        compiled(text).infer(games=league.games[:300], prior=prior, options=options),
        earlier.update(league.games[:300]),
    )
    for team in prior:
        assert (later.skill[team].mean, later.skill[team].sd) == pytest.approx(
            (expected.skill[team].mean, expected.skill[team].sd), abs=1e-6
        )
    assert later.log_evidence == pytest.approx(earlier.log_evidence + expected.log_evidence)


def test_ratings_stay_near_the_whole_fit(league, alike):
    earlier = league.model.infer(games=league.games[:2500])
    before, later = earlier.skill.mean.copy(), earlier.update(league.games[2500:])
    alike(later, league.model.infer(games=league.games), 0.1, 0.5)
    assert len(later.skill) > len(earlier.skill)
    assert np.array_equal(earlier.skill.mean, before)
    assert not later.exact


def test_questions_are_answered_from_what_was_learned(league):
    earlier = league.model.infer(games=league.games, luck=2.0)
    asked = earlier.update(fixtures=[{"home": "t1", "away": "newcomer"}])
    skill = earlier.skill["t1"]
    assert asked.skill["t1"].mean == pytest.approx(skill.mean, abs=1e-9)
    assert (asked.skill["newcomer"].mean, asked.skill["newcomer"].sd) == pytest.approx((0.0, 1.0))
    assert asked.home_wins.mean == pytest.approx([special.ndtr(skill.mean / np.sqrt(skill.variance + 1 + 4))])
    assert asked.log_evidence == pytest.approx(earlier.log_evidence)
    assert asked.prob('skill.["t1"] > 0.0') == pytest.approx(special.ndtr(skill.mean / skill.sd))
    assert asked.sample(4000)["skill"][:, -1].std() == pytest.approx(1.0, abs=0.05)
    assert len(asked.update().home_wins) == 0


def test_an_input_may_change_unless_it_shapes_a_shared_variable(league, compiled):
    earlier = league.model.infer(games=league.games[:50], spread=2.0)
    assert earlier.update(league.games[50:60], luck=1e12, spread=2.0).skill.mean[:5] == pytest.approx(
        earlier.skill.mean[:5], abs=1e-4
    )
    with pytest.raises(funfer.InferenceError, match=r":4:.*`spread` cannot change"):
        earlier.update(spread=1.0)
    text = """index Town
data guess : real[Town]
data extra : int
data rows : (Town * real)[] = [| ("a", 1.0) |]
let level = [| for t in Town -> sample (Gaussian(guess.[t], 1.0)) |]
let more = Array.init extra (fun _ -> sample (Gaussian(0.0, 1.0)))
for (t, y) in rows do observe (y = sample (Gaussian(level.[t], 1.0)))
level, more"""
    earlier = compiled(text).infer(guess={"a": 3.0}, extra=1)
    assert earlier.update().level.mean == pytest.approx([2.0])
    later = earlier.update([("b", 0.0)], guess={"b": 8.0, "a": 3.0}, extra=2)
    assert (list(later.level.mean), len(later.more)) == (pytest.approx([2.0, 4.0]), 2)


def test_options_that_are_given_again_neither_repeat_a_condition_nor_go_back_to_the_file(compiled, tmp_path):
    model, path = compiled(START + "for y in ys do observe (y = sample (Gaussian(x, 1.0)))\n{ x = x }"), tmp_path / "s"
    options = funfer.Options(given="8.0 = sample (Gaussian(x, 1.0))", prob="x > 0.0")
    later = model.infer(ys=[1.0], options=options).update([3.0], options=options)
    assert (later.x.mean, later.x.variance) == pytest.approx((12 / 4, 1 / 4))
    assert list(later) == list(later.update([])) == ["x", "x > 0.0"]
    model.infer(ys=[1.0]).save(path)
    options = funfer.Options(resume=path)
    assert model.infer(ys=[8.0], options=options).update([3.0], options=options).x.mean == pytest.approx(12 / 4)


@pytest.mark.parametrize("batch_rows", [None, 2])
def test_no_new_rows_leave_a_model_that_measures_its_first_row_as_it_was(compiled, alike, batch_rows):
    x, y, options = np.arange(9.0).reshape(3, 3), np.ones(3), funfer.Options(batch_rows=batch_rows)
    earlier = compiled(LINE).infer(x=x, y=y)
    later = earlier.update(x=[], y=[], options=options).update()
    alike(later, earlier, 1e-6, 1e-5)
    alike(later.update(x=x, y=y), earlier.update(x=x, y=y), 1e-6, 1e-5)


def test_a_shared_discrete_variable_keeps_its_likelihood(compiled):
    text = """data tosses : bool[]
let bias = [| 0.0; 0.5; 0.8 |].[sample (DiscreteUniform(3))]
for heads in tosses do observe (heads = sample (Bernoulli(bias)))
bias"""
    later = compiled(text).infer(tosses=[True, True]).update([False, True])
    likelihood = stats.bernoulli([0.5, 0.8]).pmf([[1], [1], [0], [1]]).prod(axis=0)
    assert later.bias.mean == pytest.approx(likelihood @ [0.5, 0.8] / likelihood.sum())
    assert later.log_evidence == pytest.approx(np.log(likelihood.sum() / 3))


def test_a_mixture_takes_its_posterior_as_the_next_prior(mixture, compiled):
    text = """data points : real[]
data counts : real[]
data priors : (real * real * real * real)[]
let weights = sample (Dirichlet(counts))
let means = [| for (mean, variance, _, _) in priors -> sample (Gaussian(mean, variance)) |]
let precisions = [| for (_, _, shape, scale) in priors -> sample (Gamma(shape, scale)) |]
""" + mixture.text[mixture.text.index("for x") :]
    points, options = np.random.default_rng(0).permutation(mixture.points), funfer.Options(tolerance=1e-7, restarts=1)
    earlier = mixture.model.infer(points=points[:9000], options=options)
    gammas = earlier.precisions.parameters
    priors = list(zip(earlier.means.mean, earlier.means.variance, gammas["shape"], gammas["scale"], strict=True))
    inputs = {"points": points[9000:], "counts": earlier.weights.parameters["counts"], "priors": priors}
    later, expected = earlier.update(points[9000:]), compiled(text).infer(inputs, options=options)
    for name in expected:
        assert later[name].mean == pytest.approx(expected[name].mean, abs=1e-6)
        assert later[name].sd == pytest.approx(expected[name].sd, rel=1e-5)
    assert later.log_evidence == pytest.approx(earlier.log_evidence + expected.log_evidence, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "Array.fold (fun s y -> let t = sample (Gaussian(s, 1.0)) in "
            "observe (y = sample (Gaussian(t, 1.0))); t) x ys",
            ":3:.*state from each row",
        ),
        (
            "for i in 0 .. Array.length ys - 1 do\n  observe (ys.[i] = sample (Gaussian(x * real i, 1.0)))\nx",
            ":4:.*one row at a time",
        ),
        ("for y in ys do\n  observe (y - Array.sum ys = sample (Gaussian(x, 1.0)))\nx", ":4:.*one row at a time"),
        ("for y in ys do observe (y = sample (Gaussian(x, 1.0)))\nx, Array.length ys", ":4:.*one row at a time"),
        ("for y in ys do\n  observe (y = x)\nx", ":4:.*without any noise"),
        ("x", "no loop that observes"),
    ],
)
def test_a_model_that_cannot_be_split_is_told_so(text, words):
    model = funfer.compile(START + text)
    with pytest.raises(funfer.InferenceError, match=words):
        model.infer(ys=[1.0]).update([1.0])
    with pytest.raises(funfer.InferenceError, match=words):
        model.infer(ys=[1.0], options=funfer.Options(batch_rows=1))


def test_other_engines_cannot_continue(league):
    with pytest.raises(funfer.InferenceError, match="`ep` and `vmp` can"):
        league.model.infer(games=[], options=funfer.Options(engine="mh", batch_rows=5))


@pytest.mark.parametrize("gaussians", ["joint", "sparse"])
@pytest.mark.parametrize(("origin", "first"), [(1.7e9, 10), (0.3, 1)], ids=["timestamps", "one row"])
def test_a_message_keeps_its_digits(compiled, tmp_path, origin, first, gaussians):
    model = compiled("""data rows : { t: real; y: real }[]
let a, b = sample (Gaussian(0.0, 1e20)), sample (Gaussian(0.0, 1e20))
for r in rows do observe (r.y = sample (Gaussian(a + b * r.t, 1.0)))
b""")
    rows = [{"t": origin + i, "y": 0.1 * i + (-1) ** i} for i in range(20)]
    with mpmath.workdps(80):
        design, y = mpmath.matrix([[1, row["t"]] for row in rows]), mpmath.matrix([row["y"] for row in rows])
        covariance = (design.T * design + mpmath.eye(2) / 10**20) ** -1
        expected = float((covariance * design.T * y)[1]), float(covariance[1, 1])
    options = funfer.Options(gaussians=gaussians)
    earlier = model.infer(rows=rows[:first], options=options)
    earlier.save(tmp_path / "first.npz")
    for posterior in (
        earlier.update(rows[first:15]).update(rows[15:]),
        model.resume(tmp_path / "first.npz", rows=rows[first:], options=options),
        model.infer(rows=rows, options=funfer.Options(gaussians=gaussians, batch_rows=3)),
    ):
        assert posterior.exact
        assert (posterior.b.mean, posterior.b.variance) == pytest.approx(expected, rel=1e-6)
        assert posterior.log_evidence == pytest.approx(model.infer(rows=rows).log_evidence, abs=1e-5)


def test_rows_zipped_with_their_own_unknowns():
    """Each row is Gaussian(x, 2), so the five give x a precision of 3.5."""
    model = funfer.compile(f"""{START}let own = [| for _ in ys -> sample (Gaussian(x, 1.0)) |]
for (y, mean) in Array.zip ys own do observe (y = sample (Gaussian(mean, 1.0)))
x""")
    posterior = model.infer(ys=[1.0, 2.0, 3.0]).update(ys=[4.0, 5.0])
    assert (posterior.x.mean, posterior.x.variance) == pytest.approx((7.5 / 3.5, 1 / 3.5))


SHOPS = """index Shop
data rows : { shop: Shop; y: real }[]
let level = [| for s in Shop -> sample (Gaussian(0.0, 4.0)) |]
let weights = [| for s in Shop -> [| for _ in 1 .. 2 -> sample (Gaussian(0.0, 1.0)) |] |]
let overall = sample (Gaussian(Array.sum level, 1.0))
for r in rows do observe (r.y = sample (Gaussian(level.[r.shop] - MORE, 1.0)))
level"""
SHOP_ROWS = [{"shop": shop, "y": y} for shop, y in [("a", 3.0), ("b", 1.0), ("a", 2.0), ("c", -2.0)]]


@pytest.mark.parametrize(
    "more", ["Array.sum level", "real (Array.length level)", "Array.fold (fun sum x -> sum + x) 0.0 level"]
)
@pytest.mark.parametrize("batch_rows", [None, 1])
def test_a_new_member_is_doubted_if_rows_read_every_member(more, batch_rows):
    first = funfer.compile(SHOPS.replace("MORE", more)).infer(rows=SHOP_ROWS[:2])
    assert first.update(SHOP_ROWS[2:3]).accuracy == "exact"
    with pytest.warns(UserWarning, match="every member of `Shop`"):
        grown = first.update(SHOP_ROWS[2:], options=funfer.Options(batch_rows=batch_rows))
    assert (grown.exact, grown.accuracy) == (False, "rough")
    with pytest.warns(UserWarning, match="every member of `Shop`"):
        assert grown.update(SHOP_ROWS[:1]).accuracy == "rough"


@pytest.mark.parametrize("more", ["0.0", "Array.sum weights.[r.shop]", "overall"])
def test_a_new_member_changes_nothing_that_rows_read_of_others(more):
    model = funfer.compile(SHOPS.replace("MORE", more))
    grown = model.infer(rows=SHOP_ROWS[:2]).update(SHOP_ROWS[2:])
    assert grown.accuracy == "exact"
    assert grown.level.mean == pytest.approx(model.infer(rows=SHOP_ROWS).level.mean)


def test_a_long_walk_is_exact_through_saves_and_batches(compiled, alike, tmp_path):
    model = compiled("""data rows : { step: int; y: real }[]
let level = Array.scan (fun last _ -> sample (Gaussian(last, 0.01))) (sample (Gaussian(0.0, 1.0))) [| 1 .. 2500 |]
let bias = sample (Gaussian(0.0, 1.0))
for r in rows do
    let own = sample (Gaussian(bias, 1.0))
    observe (r.y = sample (Gaussian(level.[r.step] + own, 1.0)))
    observe (0.0 = sample (Gaussian(own, 4.0)))
level, bias""")
    rng = np.random.default_rng(0)
    rows = [{"step": int(step), "y": rng.normal(step / 500)} for step in rng.integers(2500, size=3000)]
    whole, path = model.infer(rows=rows), tmp_path / "walk.npz"
    model.infer(rows=rows[:1500]).save(path)
    assert path.stat().st_size < 200 * 2500
    for posterior in (
        model.resume(path, rows=rows[1500:]),
        model.infer(rows=rows, options=funfer.Options(batch_rows=800)),
    ):
        assert posterior.exact
        alike(posterior, whole, 1e-7, 1e-6)
