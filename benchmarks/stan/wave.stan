// The default fit of the network model, with epigrad's priors and coordinates.
functions {
  #include "infections.stan"
}
data {
  #include "shared_data.stan"
  vector[N - 2] bend;
}
parameters {
  vector[N] whitened;
}
model {
  vector[N] free = centre + curvature_scale * whitened;
  vector[2] lead = free[1 : 2];
  #include "ridge.stan"
  vector[N - 2] rest = free[3 : ] + bend * across;
  #include "seeding.stan"
  vector[7] effects = reporting * population * exp(contrasts * rest[4 : 9]);
  rest[4 : 9] ~ normal(0, 0.3);
  // Named, since --O1 would otherwise make this vector again wherever the function reads it.
  vector[T] betas = rep_vector(beta, T);
  vector[T] infections = daily_infections(betas, cv2, gamma, i0);
  counts ~ neg_binomial_2(infections .* effects[weekday], inv_square(dispersion));
}
