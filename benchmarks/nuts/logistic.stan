data { int n, columns; matrix[n, columns] x; array[n] int y; }
parameters { vector[columns] w; }
model {
  w ~ normal(0, 2);
  y ~ bernoulli_logit_glm(x, 0, w);
}
