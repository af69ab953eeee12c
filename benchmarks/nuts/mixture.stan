data { int n; vector[n] y; }
parameters { real<lower=0, upper=1> share; real<offset=-2> low; real<offset=2> high; real<lower=0> noise; }
model {
  share ~ beta(2, 2);
  low ~ normal(-2, 0.5);
  high ~ normal(2, 0.5);
  noise ~ std_normal();
  for (i in 1:n) target += log_mix(share, normal_lpdf(y[i] | high, noise), normal_lpdf(y[i] | low, noise));
}
