data rows : { happy: bool; visits: int }[]

let rate () = sample (Gamma(2.0, 1.0))
let elsewhere = rate ()
let here = rate ()
let p = sample (Beta(2.0, 2.0))

for r in rows do
    observe (r.happy = sample (Bernoulli(p)))
    observe (r.visits = sample (Poisson(here)))

let odds = p / (1.0 - p)
let typical = sqrt here * sqrt elsewhere
odds, typical
