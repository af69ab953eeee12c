// Logistic regression: whether a customer renews. The columns need no centring or scaling.
data customers : { renewed: bool; price: real; years: real }[]

let intercept = sample (Gaussian(0.0, sd = 10.0))
let per_price = sample (Gaussian(0.0, sd = 1.0))
let per_year = sample (Gaussian(0.0, sd = 1.0))
let log_odds price years = intercept + per_price * price + per_year * years

for c in customers do
    observe (c.renewed = sample (Bernoulli(logit = log_odds c.price c.years)))

let newcomer_renews = sample (Bernoulli(logit = log_odds 120.0 0.0))
intercept, per_price, per_year, newcomer_renews
