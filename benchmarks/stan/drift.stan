// The default fit of a Japanese wave, with epigrad's priors and coordinates: the network model, a random walk of K steps
// in transmission, and the effects of days off.
functions {
  #include "infections.stan"
}
data {
  #include "shared_data.stan"
  int K, J, W;
  matrix[T, K] drift_basis;
  // Each day is 1 if it is usual, 2 if off, 3 if after a day off, and 4 if both.
  array[T] int kind_of_day;
  // The normal approximations at J values of the walk's scale. Their rows are stacked, so one product serves all.
  vector[J] nodes;
  real node_width;
  matrix[2 * J, 3] lead_maps;
  matrix[(11 + K) * J, 12 + 2 * K] rest_maps;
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
  vector[11 + K] rest = to_matrix(rest_maps * append_row(steps, free[4 : ]), 11 + K, J) * weights;
  #include "seeding.stan"
  real scale = exp(free[1]);
  real unit = scale / hypot(scale, exp(nodes[1]));
  vector[K] drift = unit * rest[12 : ];
  target += sum(log(diagonals * weights)) + K * log(unit) + free[1];
  scale ~ normal(0, 0.2 * sqrt(0.5));
  drift ~ normal(0, scale);
  vector[7] effects = reporting * population * exp(contrasts * rest[4 : 9]);
  rest[4 : 9] ~ normal(0, 0.3);
  rest[10 : 11] ~ normal(0, 0.5);
  vector[4] days_off = exp([0, rest[10], rest[11], rest[10] + rest[11]]');
  // Named, since --O1 would otherwise make this vector again wherever the function reads it.
  vector[T] betas = beta * exp(drift_basis * drift);
  vector[T] infections = daily_infections(betas, cv2, gamma, i0);
  counts ~ neg_binomial_2(infections .* effects[weekday] .* days_off[kind_of_day], inv_square(dispersion));
}
