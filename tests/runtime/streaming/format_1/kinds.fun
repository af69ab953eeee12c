index Shop
data rows : { shop: Shop; takings: real }[]

let is_large = [| for s in Shop -> sample (Bernoulli(0.5)) |]
let small, large = sample (Gaussian(9.0, 1.0)), sample (Gaussian(11.0, 1.0))
let precision = sample (Gamma(2.0, 1.0))

for r in rows do
    observe (r.takings = sample (Gaussian((if is_large.[r.shop] then large else small), precision = precision)))

is_large, small, large, precision
