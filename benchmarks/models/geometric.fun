let rec failures p = if sample (Bernoulli(p)) then 0 else 1 + failures p
let value = failures 0.5
value
