// Journey times fall into groups, say walking, cycling and the bus, but nobody noted which was which.
data commutes : { minutes: real }[]
data groups : int = 3

let share = sample (Dirichlet(Array.create groups 1.0))
let typical = Array.init groups (fun _ -> sample (Gaussian(30.0, sd = 30.0)))
let precision = Array.init groups (fun _ -> sample (Gamma(1.0, rate = 4.0)))

for c in commutes do
    let group = sample (Categorical(share))
    observe (c.minutes = sample (Gaussian(typical.[group], precision = precision.[group])))

typical, share
