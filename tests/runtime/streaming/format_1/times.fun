data rows : { t: real; y: real }[]
let a, b = sample (Gaussian(0.0, 1e20)), sample (Gaussian(0.0, 1e20))
for r in rows do observe (r.y = sample (Gaussian(a + b * r.t, 1.0)))
b
