data t : real[]
data y : real[]
let limit = sample (LogNormal(1.0, 1.0))
let rate = sample (LogNormal(0.0, 1.0))
let noise = sample (HalfGaussian(1.0))
for age, size in Array.zip t y do
    observe (size = sample (StudentT(4.0, limit * (1.0 - exp (-rate * age)), noise)))
limit, rate, noise
