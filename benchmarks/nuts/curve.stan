data { int n; vector[n] t, y; }
parameters { real<lower=0> limit, rate, noise; }
model {
  limit ~ lognormal(1, 1);
  rate ~ lognormal(0, 1);
  noise ~ std_normal();
  y ~ student_t(4, limit * (1 - exp(-rate * t)), noise);
}
