"""What nothing will read again is summed out, and what is read again stays exact."""

import math

import numpy as np
import pytest
from scipy import stats

import funfer
from funfer.backends.enumeration import translation

LIBRARY = """let flip p = sample (Bernoulli(p))
type Tree = Leaf | Node of Tree lazy * Tree lazy
let rec grow () = if flip 0.45 then Leaf else Node (lazy (grow ()), lazy (grow ()))
let rec within d t =
    match t with | Leaf -> true | Node (l, r) -> d > 0 && within (d - 1) (force l) && within (d - 1) (force r)
let rec leftmost t n = match t with | Leaf -> n | Node (l, _) -> leftmost (force l) (n + 1)
let isLeaf t = match t with | Leaf -> true | Node _ -> false
type Bits = End | Cons of bool * Bits lazy
let rec bits n = if n = 0 || flip 0.02 then End else Cons (flip 0.3, lazy (bits (n - 1)))
let rec ones s = match force s with | End -> 0 | Cons (b, rest) -> (if b then 1 else 0) + ones rest
let rec size s n = match force s with | End -> n | Cons (_, rest) -> size rest (n + 1)
let head s = match force s with | End -> false | Cons (b, _) -> b
let tail s = match force s with | End -> s | Cons (_, rest) -> rest
let rec coins n = if n = 0 then [] else lazy (flip 0.3) :: coins (n - 1)
let rec heads xs = match xs with | [] -> 0 | x :: rest -> (if force x then 1 else 0) + heads rest
"""


def infer(text):
    return funfer.compile(LIBRARY + text, engine="exact").infer(options=funfer.Options(max_steps=2_000_000))


def only_mean(text):
    posterior = infer(text)
    [name] = posterior
    return posterior[name].mean


def within(depth):
    return 0.45 + 0.55 * within(depth - 1) ** 2 if depth else 0.45


@pytest.mark.parametrize(
    ("question", "wanted"),
    [
        ("isLeaf t", 0.45 / within(30)),
        ("match t with | Leaf -> false | Node (l, _) -> isLeaf (force l)", 0.55 * 0.45 * within(29) / within(30)),
        ("leftmost t 0 = 1", 0.55 * 0.45 * within(29) / within(30)),
    ],
)
def test_a_tree_is_read_again_only_in_part(question, wanted):
    assert only_mean(f"let t = grow ()\nobserve (within 30 t)\n{question}") == pytest.approx(wanted, rel=1e-10)


def test_a_stream_is_read_again_for_its_head_or_its_length():
    lengths = np.arange(25)
    weights = 0.98**lengths * np.where(lengths < 24, 0.02, 1.0) * stats.binom.pmf(9, lengths, 0.3)
    weights /= weights.sum()
    observed = "let s = lazy (bits 24)\nobserve (ones s = 9)\n"
    assert only_mean(observed + "size s 0") == pytest.approx(weights @ lengths, rel=1e-10)
    assert only_mean(observed + "head s") == pytest.approx(weights[1:] @ (9 / lengths[1:]), rel=1e-10)


@pytest.mark.parametrize(
    ("question", "wanted"), [("List.length xs", 40), ("match xs with | [] -> false | x :: _ -> force x", 15 / 40)]
)
def test_a_list_of_lazy_items_is_read_again_for_its_head_or_its_length(question, wanted):
    assert only_mean(f"let xs = coins 40\nobserve (heads xs = 15)\n{question}") == pytest.approx(wanted, rel=1e-10)


def test_tables_are_dropped_from_a_value_that_lives_on():
    text = """let coin () = mem (fun (i: int) -> flip 0.3)
let rec make n = if n > 0 then make (n - 1) else (coin (), coin (), coin (), flip 0.5)
let rec count f n = if n = 0 then 0 else (if f n then 1 else 0) + count f (n - 1)
let all = make 1
let a = match all with | (f, _, _, _) -> count f 5
let b = match all with | (_, f, _, _) -> a + count f 5
let c = match all with | (_, _, f, _) -> b + count f 5
let excused = match all with | (_, _, _, e) -> e
observe (c = 8 || excused)
excused"""
    assert only_mean(text) == pytest.approx(1 / (1 + stats.binom.pmf(8, 15, 0.3)), rel=1e-10)


@pytest.mark.parametrize(
    "question",
    [
        "ones s, size s 0, head (tail (tail s))",
        "let f = if flip 0.5 then (fun () -> head s) else (fun () -> head (tail s))\nobserve (size s 0 > 2)\nf ()",
        "let later = lazy (head (tail s))\nobserve (size s 0 > 2)\nforce later",
        "let a = [| s; tail s |]\nobserve (size s 0 > 2)\nhead a.[if flip 0.5 then 0 else 1]",
        "let last = Array.fold (fun t _ -> tail t) s [| 1; 2 |]\nobserve (size s 0 > 2)\nhead last",
        "let all = Array.scan (fun t _ -> tail t) s [| 1; 2 |]\nobserve (size s 0 > 2)\nArray.map head all",
        "let q = query (let b = flip 0.5 in (observe (b || head (tail s)); b))\nobserve (size s 0 > 2)\nsample q",
        "expectation (fun b -> if b && head (tail s) then 1.0 else 0.0) (Bernoulli(0.5))",
        "let f = mem (fun n -> if n = 0 then s else tail s)\nobserve (size (f 1) 0 > 1)\nhead (f 1), head (f 0)",
        "let f = mem (fun (t, n) -> flip 0.5)\nlet a = f (tail s, 1)\nobserve (size s 0 > 2)\na = f (tail s, 1)",
        "let f = dpmem 1.0 (fun () -> if flip 0.5 then s else tail s)\nobserve (size (f ()) 0 > 2)\nhead (f ())",
        "let rec both a b n = if n > 0 then both a b (n - 1) else size a 0 + ones b\nboth s s (size s 0)",
        "let rec pick a b = if flip 0.5 then pick a b else ones a\nlet g = pick s\nobserve (size s 0 > 2)\ng s",
        "let rec apply f x n = if n > 0 then apply f x (n - 1) else f x\napply ones (apply tail s 1) 2",
        "let o = if flip 0.5 then Some (s, 1) else None\nobserve (size s 0 > 2)\n"
        "match o with | Some (t, n) -> n + ones t | None -> 0",
    ],
)
def test_what_is_read_again_is_kept(question, monkeypatch):
    text = f"let s = lazy (bits 5)\nobserve (ones s <> 1)\n{question}"
    trimmed = infer(text)
    monkeypatch.setattr(translation, "has_mutable_cells", lambda _: False)
    whole = infer(text)
    assert math.isclose(trimmed.log_evidence, whole.log_evidence, rel_tol=1e-11)
    for name in whole:
        np.testing.assert_allclose(trimmed[name].mean, whole[name].mean, rtol=1e-11)
