data points : real[]

let low = sample (Gaussian(-2.0, sd = 0.3))
let high = sample (Gaussian(2.0, sd = 0.3))
for x in points do
    let mean = if sample (Bernoulli(0.5)) then high else low
    observe (x = sample (Gaussian(mean, sd = 1.0)))

let value = high - low
value
