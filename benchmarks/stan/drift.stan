// The network model with a random walk of K steps in transmission, with epigrad's priors and coordinates.
functions {
  #include "infections.stan"
}
data {
  #include "shared_data.stan"
  int K, J, W;
  matrix[T, K] drift_basis;
  // The normal approximations at J values of the walk's scale. Their rows are stacked, so one product serves all.
  vector[J] nodes;
  real node_width;
  matrix[2 * J, 3] lead_maps;
  matrix[(9 + K) * J, 10 + 2 * K] rest_maps;
  matrix[N - 1, J] diagonals;
  vector[W] weekly_reported;
  matrix[K, W] by_growth, by_level;
}
parameters {
  vector[N] whitened;
}
model {
  vector[N] free = centre + curvature_scale * whitened;
  vector[J] weights = softmax(-0.5 * square((free[1] - nodes) / node_width));
  vector[2] lead = to_matrix(lead_maps * append_row(1, free[2 : 3]), 2, J) * weights;
  #include "ridge.stan"
  vector[W] log_s = log(log1p_exp(20 - weekly_reported * (20 / reporting)) / 20 + 1e-3) - log(1.001);
  vector[1 + K] steps = append_row(1, (1 + 2 * cv2) * (by_growth * log_s) + (1 + cv2) * (by_level * log_s));
  vector[9 + K] rest = to_matrix(rest_maps * append_row(steps, free[4 : ]), 9 + K, J) * weights;
  #include "seeding.stan"
  real scale = exp(free[1]);
  real unit = scale / hypot(scale, exp(nodes[1]));
  vector[K] drift = unit * rest[10 : ];
  target += sum(log(diagonals * weights)) + K * log(unit) + free[1];
  scale ~ normal(0, 0.2);
  drift ~ normal(0, scale);
  vector[7] effects = reporting * population * exp(contrasts * rest[4 : 9]);
  rest[4 : 9] ~ normal(0, 0.3);
  // Named, since --O1 would otherwise make this vector again wherever the function reads it.
  vector[T] betas = beta * exp(drift_basis * drift);
  vector[T] infections = daily_infections(betas, cv2, gamma, i0);
  counts ~ neg_binomial_2(infections .* effects[weekday], inv_square(dispersion));
}
