data y : real[]
let carry = sample (Beta(20.0, 2.0))
let shock = sample (HalfGaussian(1.0))
let step before change =
    let now = sample (Gaussian(carry * before, sd = shock))
    observe (change = sample (Gaussian(0.0, sd = exp (0.5 * now))))
    now
let _ = Array.fold step 0.0 y
carry, shock
