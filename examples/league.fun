// One skill per team and one home advantage, learned from wins, draws and losses.
index Team
data matches : { home: Team; away: Team; home_goals: int; away_goals: int }[]
data draw_margin : real = 0.5

let skill = [| for t in Team -> sample (Gaussian(0.0, 1.0)) |]
let home_advantage = sample (Gaussian(0.0, 1.0))

// On the day, a team plays somewhat above or below its skill.
let performance team = sample (Gaussian(skill.[team], 1.0))

for m in matches do
    let lead = performance m.home + home_advantage - performance m.away
    if m.home_goals > m.away_goals then observe (lead > draw_margin)
    elif m.home_goals < m.away_goals then observe (lead < -draw_margin)
    else observe (abs lead <= draw_margin)

skill, home_advantage
