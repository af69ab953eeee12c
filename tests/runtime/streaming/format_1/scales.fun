index Shop
data rows : { shop: Shop; takings: real; happy: bool }[]

let spread = sample (HalfGaussian(1.0))
let noise = sample (HalfCauchy(1.0))
let level = [| for s in Shop -> 10.0 + spread * sample (Gaussian(0.0, 1.0)) |]
let mood = sample (Laplace(0.0, 1.0))

for r in rows do
    observe (r.takings = sample (Gaussian(level.[r.shop], sd = noise)))
    observe (r.happy = sample (Bernoulli(logit = mood)))

spread, noise, level, mood
