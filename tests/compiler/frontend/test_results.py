import pytest

from funfer.runtime import schema

VALUES = "let x, y, keys = 1.0, 2, (true, 3)\nlet line = { slope = 4; base = 5 }\nlet rows = [| line |]\n"


def reach(value, path):
    if isinstance(value, list):
        return [reach(item, path) for item in value]
    return reach(value[path[0]], path[1:]) if path else value


@pytest.mark.parametrize(
    ("result", "named"),
    [
        ("x", {"x": 1.0}),
        ("x + 1", {"value": 2.0}),
        ("y, x + 1, (x)", {"y": 2, "value2": 2.0, "x": 1.0}),
        ("x, x", {"x": 1.0, "value2": 1.0}),
        ("let value2 = 7 in value2, 8", {"value2": 7, "value2'": 8}),
        ("let z = x in z, x", {"z": 1.0, "x": 1.0}),
        ("keys", {"keys.1": True, "keys.2": 3}),
        ("if true then keys else keys", {"value1": True, "value2": 3}),
        ("x, (y, 9)", {"x": 1.0, "y": 2, "value2.2": 9}),
        ("line", {"slope": 4, "base": 5}),
        ("(fun () -> line) ()", {"slope": 4, "base": 5}),
        ("line, y", {"line.slope": 4, "line.base": 5, "y": 2}),
        ("rows", {"rows.slope": [4], "rows.base": [5]}),
        ("{ z = (x, y); a = () }", {"z.1": 1.0, "z.2": 2}),
        ("(observe true; y, x)", {"y": 2, "x": 1.0}),
        ("observe true", {}),
    ],
)
def test_names_order_and_paths(compiled, run, result, named):
    value = run(VALUES + result).value
    assert [(r.name, reach(value, r.path)) for r in compiled(VALUES + result).results] == list(named.items())


def test_queries(compiled, run):
    text = "type Level = Low | High\n" + VALUES + "let level = High\nx, keys, line, rows, level"
    questions = {
        "keys.1": True,
        "line.slope > keys.2": True,
        "rows.slope.[0] = rows.[0].base": False,
        'level = "High" && level <> Low': True,
    }
    queries = {"given": ["x = 1.0 && keys.1", "x - 1.0"], "prob": [*questions, "keys.1"]}
    outcome = run(text, **queries)
    answers = {result.name: reach(outcome.value, result.path) for result in compiled(text, **queries).results}
    assert outcome.observed == [(1.0, 1.0), True, 0.0]
    assert answers.items() >= {**questions, "x": 1.0, "rows.base": [5]}.items()


def test_a_lone_record_is_asked_about_by_field_or_by_name(run):
    assert run(VALUES + "line", prob=["slope = 4", "line.base = 4"]).value[1:] == (True, False)


@pytest.mark.parametrize(
    ("queries", "start", "says"),
    [
        ({"given": ["y > 0"]}, "--given:1:1:", "not a name of the result"),
        ({"prob": ["x + 1"]}, "--prob:1:1:", "`bool`"),
        ({"prob": ["x >"]}, "--prob:1:3:", "expected an expression"),
        ({"given": [""]}, "--given:1:1:", "no expression"),
        ({"given": ["data z : int\nz"]}, "--given:1:1:", "only the model"),
    ],
)
def test_a_faulty_query_is_blamed(refused, queries, start, says):
    message = str(refused(VALUES + "x", **queries))
    assert message.startswith(start)
    assert says in message


@pytest.mark.parametrize(
    ("declaration", "default"),
    [
        ("real = -1", -1.0),
        ("real = 1 / 4 + sqrt 4.0", 2.25),
        ("int = -7 / 2", -3),
        ("(int * bool)[] = [| 1, true |]", [[1, True]]),
        ('{ t: Team; l: Level } = { t = "a\\"b"; l = High }', {"t": 'a"b', "l": "High"}),
        ("real option[] = [| None; Some 2 |]", [None, 2.0]),
        ("Shape[] = [| Dot; Disc 2 |]", ["Dot", {"Disc": 2.0}]),
        ("real[Level] = [| for _ in Level -> 1 |]", {"Low": 1.0, "High": 1.0}),
        ("bool[] = Array.create 2 false", [False, False]),
    ],
)
def test_defaults(compiled, declaration, default):
    text = f"index Team\ntype Level = Low | High\ntype Shape = Dot | Disc of real\ndata d : {declaration}\nd"
    (declared,) = compiled(text).inputs
    assert declared.declaration.has_default
    assert repr(declared.declaration.default) == repr(default)


@pytest.mark.parametrize(
    "declaration", ["unit option = Some ()", "real option option = Some None", "int option option[] = [| Some None |]"]
)
def test_a_default_that_would_be_read_as_none_is_refused(refused, declaration):
    assert "cannot tell this from `None`" in refused(f"data d : {declaration}\n1").message


def test_schema(compiled):
    (declared,) = compiled("index K\ndata d : { z: real option; a: float[][K] }\n()").inputs
    real = schema.Scalar("real")
    fields = (
        ("a", schema.Array(schema.Array(real), schema.Index("K"))),
        ("z", schema.Choice("option", (("None", None), ("Some", real)))),
    )
    assert declared.declaration == schema.Input("d", schema.Record(fields))
