// The functions of `Array` that need no code of their own. Each takes a `t[K]` as well as a `t[]`:
// `_at xs i` is the item at the position i, counted from 0, of either, and `_keys xs` holds each item's own key.

// Summaries

// It is an error if there are no items.
let _count xs =
    let _ = _at xs 0
    real (Array.length xs)

let average xs = real (Array.sum xs) / Array._count xs

let sd xs =
    let centre = Array.average xs
    let deviations = Array.map (fun x -> real x - centre) xs
    sqrt (dot deviations deviations / real (Array.length xs - 1))

// A fold that starts from the first item.
let _reduce combine xs = Array.fold (fun sofar i -> combine sofar (_at xs i)) (_at xs 0) [| 1 .. Array.length xs - 1 |]

let max xs = Array._reduce max xs

let min xs = Array._reduce min xs

let argmax xs = fst (Array._reduce (fun best next -> if snd next > snd best then next else best) (Array.indexed xs))

let argmin xs = fst (Array._reduce (fun best next -> if snd next < snd best then next else best) (Array.indexed xs))

let forall holds xs = Array.fold (fun sofar x -> sofar && holds x) true xs

let exists holds xs = Array.fold (fun sofar x -> sofar || holds x) false xs

// Rearrangements

let last xs = _at xs (Array.length xs - 1)

let rev xs =
    let count = Array.length xs
    Array.init count (fun i -> _at xs (count - 1 - i))

let append xs ys =
    let split = Array.length xs
    Array.init (split + Array.length ys) (fun i -> if i < split then _at xs i else _at ys (i - split))

let indexed xs = Array.zip (_keys xs) xs

let map2 combine xs ys = Array.map (fun (x, y) -> combine x y) (Array.zip xs ys)

let pairwise xs = Array.init (max 0 (Array.length xs - 1)) (fun i -> _at xs i, _at xs (i + 1))

// Selecting and sorting. `_sorted keys` gives the keys' positions in the keys' rising order, and `_grouped keys` in
// some order that brings equal keys together. Both keep equal keys in the order that they had.

// The positions where the flag is true.
let _where flags =
    let dropped = [| for flag in flags -> if flag then 0 else 1 |]
    (_sorted dropped).[.. Array.length flags - Array.sum dropped - 1]

let filter keeps xs = [| for i in Array._where (Array.map keeps xs) -> _at xs i |]

let sortBy key xs = [| for i in _sorted (Array.map key xs) -> _at xs i |]

// The groups come in the order of their first items.
let groupBy key xs =
    let keys = Array.map key xs
    let order = _grouped keys
    let count = Array.length order
    let starts = Array._where (Array.init count (fun i -> i = 0 || _at keys order.[i] <> _at keys order.[i - 1]))
    let stops = Array.append starts.[1 ..] [| count |]
    [| for g in _sorted [| for start in starts -> order.[start] |] ->
           _at keys order.[starts.[g]], [| for i in order.[starts.[g] .. stops.[g] - 1] -> _at xs i |] |]
