data groups : int
data a : int[]
data b : int[]
data y : int[]
let mean = sample (Gaussian(0.0, sd = 2.0))
let first_sd, second_sd = sample (HalfGaussian(1.0)), sample (HalfGaussian(1.0))
let first = Array.init groups (fun _ -> sample (Gaussian(0.0, sd = first_sd)))
let second = Array.init groups (fun _ -> sample (Gaussian(0.0, sd = second_sd)))
for i in 0 .. Array.length y - 1 do
    observe (y.[i] = sample (Poisson(exp (mean + first.[a.[i]] + second.[b.[i]]))))
mean, first_sd, second_sd
