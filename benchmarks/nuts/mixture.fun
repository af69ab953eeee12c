data y : real[]
let share = sample (Beta(2.0, 2.0))
let low, high = sample (Gaussian(-2.0, sd = 0.5)), sample (Gaussian(2.0, sd = 0.5))
let noise = sample (HalfGaussian(1.0))
for point in y do
    observe (point = sample (Gaussian((if sample (Bernoulli(share)) then high else low), sd = noise)))
share, low, high, noise
