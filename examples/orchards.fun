// A hierarchy: each orchard has its own level of yield, and one with few trees borrows from the others.
index Orchard
data trees : { orchard: Orchard; pruned: real; crop: real }[]

let overall = sample (Gaussian(0.0, sd = 100.0))
let spread = sample (HalfCauchy(5.0))
let level = [| for o in Orchard -> sample (Gaussian(overall, sd = spread)) |]
let pruning = sample (Gaussian(0.0, sd = 10.0))
let noise = sample (HalfCauchy(5.0))

for t in trees do
    observe (t.crop = sample (Gaussian(level.[t.orchard] + pruning * t.pruned, sd = noise)))

overall, spread, level, pruning, noise
