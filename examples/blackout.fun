// The lights go out only if demand is extreme while six or more generators are down.
let heatwave = sample (Bernoulli(0.02))
let demand = sample (Gaussian((if heatwave then 70.0 else 55.0), sd = 4.0))
let down = sample (Poisson(if heatwave then 0.4 else 0.1))
let blackout = demand > 95.0 && down > 5

heatwave, blackout
