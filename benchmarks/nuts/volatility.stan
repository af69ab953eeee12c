data { int n; vector[n] y; }
parameters { real<lower=0, upper=1> carry; real<lower=0> shock; vector[n] z; }
model {
  vector[n] level = shock * z;
  for (t in 2:n) level[t] += carry * level[t - 1];
  carry ~ beta(20, 2);
  shock ~ std_normal();
  z ~ std_normal();
  y ~ normal(0, exp(0.5 * level));
}
