// Each team's skill drifts from one season to the next. Seasons count from 0.
index Team
data seasons : int
data games : { season: int; winner: Team; loser: Team }[]

let drift last _ = sample (Gaussian(last, sd = 0.1))
let skill = [| for _ in Team -> Array.scan drift (sample (Gaussian(0.0, 1.0))) (Array.create (seasons - 1) 0) |]
let performance team season = sample (Gaussian(skill.[team].[season], 1.0))

for g in games do
    observe (performance g.winner g.season > performance g.loser g.season)

let latest = [| for t in Team -> skill.[t].[seasons - 1] |]
let gain = [| for t in Team -> skill.[t].[seasons - 1] - skill.[t].[seasons - 11] |]
latest, gain
