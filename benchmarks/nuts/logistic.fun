data x : real[][]
data y : int[]
let w = [| for _ in x.[0] -> sample (Gaussian(0.0, sd = 2.0)) |]
for row, outcome in Array.zip x y do
    observe ((outcome = 1) = sample (Bernoulli(logit = Array.sum [| for a, b in Array.zip row w -> a * b |])))
w
