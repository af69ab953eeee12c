data { int n, groups; array[n] int a, b, y; }
transformed data {
  array[n] int a1, b1;
  for (i in 1:n) { a1[i] = a[i] + 1; b1[i] = b[i] + 1; }
}
parameters {
  real mean;
  real<lower=0> first_sd, second_sd;
  vector<multiplier=first_sd>[groups] first;
  vector<multiplier=second_sd>[groups] second;
}
model {
  mean ~ normal(0, 2);
  first_sd ~ std_normal();
  second_sd ~ std_normal();
  first ~ normal(0, first_sd);
  second ~ normal(0, second_sd);
  y ~ poisson_log(mean + first[a1] + second[b1]);
}
