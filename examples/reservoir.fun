// A reservoir's level wanders from day to day. Its gauge is noisy, and on some days it was not read.
data days : { gauge: real option }[]

let advance before day =
    let level = sample (Gaussian(before, sd = 0.05))
    match day.gauge with
    | Some reading -> observe (reading = sample (Gaussian(level, sd = 0.2)))
    | None -> ()
    level

let level = Array.scan advance (sample (Gaussian(12.0, sd = 3.0))) days

let today = level.[Array.length days]
let fallen_this_month = today < level.[Array.length days - 30]
let in_a_week = sample (Gaussian(today, sd = 0.05 * sqrt 7.0))
today, fallen_this_month, in_a_week, level
