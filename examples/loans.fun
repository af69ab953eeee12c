// An invented population and a lender's rule. Are rural applicants approved as often as the others?
let rural = sample (Bernoulli(0.3))
let income = sample (LogNormal(log (if rural then 38.0 else 47.0), sd = 0.4))
let years_at_address = sample (Exponential(1.0 / (if rural then 9.0 else 5.0)))
let approved = income > 55.0 || (income > 30.0 && years_at_address > 4.0)

rural, income, approved
