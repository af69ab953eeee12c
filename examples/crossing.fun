// Planning as inference: assume that the walker gets home in time, and ask what she did first.
type Move = Walk | Ford
data hours : int = 2

let flip p = sample (Bernoulli(p))

// Fording a river saves two miles, unless it sweeps her a mile back.
let advance miles move = if move = Walk then miles - 1 elif flip 0.45 then miles - 3 else miles + 1

let rec decide miles hours =
    query (
        let move = if flip 0.5 then Walk else Ford
        observe (flip (if arrives (advance miles move) (hours - 1) then 0.99 else 0.01))
        move)
and arrives miles hours =
    miles <= 0 || (hours > 0 && arrives (advance miles (sample (decide miles hours))) (hours - 1))

{ near_home = sample (decide 2 hours); far_from_home = sample (decide 5 hours) }
