// The rows are simulated.
index Shop
data rows : { shop: Shop; price: real; takings: real; visits: int; happy: bool }[]
data noise : real = 1.0

let usual = sample (Gaussian(10.0, 4.0))
let level = [| for s in Shop -> sample (Gaussian(usual, 1.0)) |]
let slope = sample (Gaussian(0.0, 1.0))
let rate = [| for s in Shop -> sample (Gamma(2.0, 1.0)) |]
let content = sample (Beta(1.0, 1.0))

for r in rows do
    observe (r.takings = sample (Gaussian(level.[r.shop] + slope * r.price, noise)))
    observe (r.visits = sample (Poisson(rate.[r.shop])))
    observe (r.happy = sample (Bernoulli(content)))

usual, level, slope, rate, content
