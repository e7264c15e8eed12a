// `rest` begins with the logs of r0, the first count and the dispersion.
real beta = gamma * exp(rest[1]);
real i0 = exp(rest[2]) / (reporting * population * beta);
real dispersion = exp(rest[3]);
rest[1] ~ normal(log(1.5), 0.4);
rest[2] ~ normal(first_count_location, 1);
dispersion ~ normal(0, 0.5);
target += rest[3];
