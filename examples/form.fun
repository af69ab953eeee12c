// Each team's skill drifts from day to day, and drifts further the longer the wait. The results are simulated.
index Team
index Day : date
data matches : { date: Day; home_team: Team; away_team: Team; home_score: int; away_score: int }[]
data drift_per_year : real = 0.3

let drift last days = sample (Gaussian(last, sd = drift_per_year * sqrt (days / 365.0)))
let skill = [| for t in Team -> Array.chain Day (sample (Gaussian(0.0, 1.0))) drift |]
let home_advantage = sample (Gaussian(0.0, sd = 0.5))
let performance team day = sample (Gaussian(skill.[team].[day], 1.0))

for m in matches do
    let lead = performance m.home_team m.date + home_advantage - performance m.away_team m.date
    if m.home_score > m.away_score then observe (lead > 0.5)
    elif m.home_score < m.away_score then observe (lead < -0.5)
    else observe (abs lead <= 0.5)

let latest = [| for t in Team -> Array.last skill.[t] |]
skill, latest, home_advantage
