"""A saved posterior that is damaged in any way gives an answer or an error of Funfer's own."""

import io
import json
import random
import warnings
from pathlib import Path

import numpy as np
import pytest

import funfer

FOLDER = Path(__file__).parent / "format_1"
ROWS = json.loads((FOLDER / "rows.json").read_text())
REMEMBERING = """index Shop
data rows : { shop: Shop; takings: real }[]
data size : real[Shop]
data prior : { mean: real; spread: real option } = { mean = 10.0; spread = None }
let level = [| for s in Shop -> sample (Gaussian(prior.mean, size.[s])) |]
for r in rows do observe (r.takings = sample (Gaussian(level.[r.shop], 1.0)))
level"""
MEASURED = """data rows : { xs: real[]; y: real }[]
let w = Array.init (Array.length rows.[0].xs) (fun _ -> sample (Gaussian(0.0, 1.0)))
for r in rows do
    let mean = Array.sum [| for i in 0 .. Array.length w - 1 -> w.[i] * r.xs.[i] |]
    observe (r.y = sample (Gaussian(mean, 1.0)))
w"""
# A model, its engine, and its inputs.
FITS = {
    "ep": ((FOLDER / "shops.fun").read_text(), "ep", {"rows": ROWS}),
    "vmp": ((FOLDER / "shops.fun").read_text(), "vmp", {"rows": ROWS}),
    "kinds": ((FOLDER / "kinds.fun").read_text(), "auto", {"rows": ROWS}),
    "scales": ((FOLDER / "scales.fun").read_text(), "auto", {"rows": ROWS}),
    "remembering": (REMEMBERING, "auto", {"rows": ROWS, "size": {row["shop"]: 2.0 for row in ROWS}}),
    "measured": (MEASURED, "auto", {"rows": [{"xs": [1.0, row["price"]], "y": row["takings"]} for row in ROWS]}),
}
JSON_VALUES = [
    None,
    True,
    0,
    -1,
    2,
    1e308,
    -1e308,
    10**400,
    "",
    "a",
    "ep",
    "vmp",
    "\ud800",
    "1 +",
    [],
    ["a"],
    [[]],
    {},
    {"a": 1},
]
NUMBERS = [0, -1, 1, 2, -3, 10**6, -(10**6), 2**62, -(2**63)]
REALS = [*NUMBERS, 1e-320, 1e-200, 1e160, 1e308, -1e308, np.nan, np.inf]


def damaged_json(value, rng):
    if isinstance(value, str) and len(value) > 1 and rng.random() < 0.5:
        at = rng.randrange(len(value))
        return value[:at] + rng.choice(["", " ", "\n", "(", "x", "\r", "\0"]) + value[at + rng.randrange(3) :]
    if not (isinstance(value, dict | list) and value) or rng.random() < 0.1:
        return rng.choice(JSON_VALUES)
    value = value.copy()
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    match rng.randrange(8):
        case 0:
            del value[key]
        case 1 if isinstance(value, list):
            value.insert(key, rng.choice(JSON_VALUES))
        case 1:
            value[rng.choice(["Shop", "rows", "other"])] = value[key]
        case _:
            value[key] = damaged_json(value[key], rng)
    return value


def damaged_array(array, rng):
    if rng.random() < 0.3 or not array.size:
        shapes = [array[1:], array[:0], array[::-1], array[None], np.tile(array, 2), np.append(array, 1), array.sum()]
        return np.asarray(rng.choice([*shapes, *(array.astype(dtype) for dtype in (">f8", "f4", "U3", bool))]))
    array = array.copy()
    where = rng.choice([rng.randrange(array.size), slice(None)])
    array.reshape(-1)[where] = rng.choice(
        [*(REALS if array.dtype.kind == "f" else NUMBERS), array.flat[0], -array.flat[-1]]
    )
    return array


def damaged(content, rng):
    """With a byte changed; or with sound checksums, and a change in the header or in an array."""
    kind = rng.choice(["bytes", "header", "header", "arrays", "arrays"])
    if kind == "bytes":
        at = rng.randrange(len(content))
        return content[:at] + rng.randbytes(rng.randrange(3)) + content[at + rng.choice([1, 1, 2, len(content)]) :]
    with np.load(io.BytesIO(content)) as file:
        arrays = dict(file)
    if kind == "header":
        header = damaged_json(json.loads(arrays["header"].tobytes()), rng)
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    else:
        name = rng.choice([name for name in arrays if name != "header"])
        with np.errstate(all="ignore"):
            arrays[name] = damaged_array(arrays[name], rng)
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    return stream.getvalue()


def check_resuming(model, rows, path, rng):
    """Returns whether there was an answer."""
    options = funfer.Options(max_sweeps=20, batch_rows=rng.choice([None, None, 3]), save=path.with_suffix(".next"))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", UserWarning)
            posterior = model.resume(path, rng.choice([{}, {"rows": rows[:5]}]), options=options)
            repr(posterior).encode()
    except funfer.InferenceError:  # A sound file may hold a message that no posterior fits.
        return False
    except funfer.FunferError as error:
        assert error.place or error.span, error
        return False
    assert all(np.isfinite(posterior[name].mean).all() for name in posterior)
    return True


@pytest.mark.parametrize(
    ("name", "count"), [("remembering", 60), *(pytest.param(name, 200, marks=pytest.mark.slow) for name in FITS)]
)
def test_a_damaged_file_gives_an_answer_or_a_located_error(compiled, tmp_path, name, count):
    text, engine, inputs = FITS[name]
    model, path = compiled(text), tmp_path / "state.npz"
    model.infer(inputs, options=funfer.Options(engine=engine, save=path))
    content, answered = path.read_bytes(), 0
    for seed in range(count):
        rng = random.Random(seed)
        path.write_bytes(damaged(content, rng))
        answered += check_resuming(model, inputs["rows"], path, rng)
    assert 0 < answered < count / 2
