// Two friends forgot to say where they would meet. Each goes where she thinks the other will.
type Place = Station | Library
data depth : int = 3

let habit () = if sample (Bernoulli(0.55)) then Station else Library

let rec ana depth = query (let place = habit () in observe (place = sample (bea (depth - 1))); place)
and bea depth =
    query (
        let place = habit ()
        if depth > 0 then observe (place = sample (ana depth))
        place)

let place = sample (ana depth)
place
