// The network model seen through cases, deaths and a stock of severe cases, with epigrad's priors and coordinates.
functions {
  #include "infections.stan"
  // `signal` begins `before` days ahead of the window, and `weights` run from the longest lag down to none.
  vector lagged(vector signal, int before, data vector weights, array[] int days) {
    vector[size(days)] seen;
    for (i in 1 : size(days)) {
      seen[i] = dot_product(weights, signal[before + days[i] - rows(weights) + 1 : before + days[i]]);
    }
    return seen;
  }
}
data {
  #include "shared_data.stan"
  vector[N - 2] bend;
  real earlier_growth_location, earlier_growth_sd;
  int cases_lags, deaths_lags, severe_lags, deaths_rows, severe_rows;
  vector[cases_lags] cases_weights;
  vector[deaths_lags] deaths_weights;
  vector[severe_lags] severe_weights;
  array[deaths_rows] int deaths, deaths_days;
  array[severe_rows] int severe, severe_days;
}
transformed data {
  int before = max({cases_lags, deaths_lags, severe_lags}) - 1;
  vector[before] earlier_days = linspaced_vector(before, -before, -1);
  array[T] int days = linspaced_int_array(T, 1, T);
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
  vector[7] effects = reporting * population * exp(contrasts * rest[5 : 10]);
  // The data fix only the ratio of each further scale to reporting.
  real fatality = inv_logit(rest[11] + log(reporting));
  real severity = inv_logit(rest[13] + log(reporting));
  real death_dispersion = exp(rest[12]);
  real severe_dispersion = exp(rest[14]);
  target += log(fatality) + log1m(fatality) + log(severity) + log1m(severity) + rest[12] + rest[14];
  rest[4] ~ normal(earlier_growth_location, earlier_growth_sd);
  rest[5 : 10] ~ normal(0, 0.3);
  fatality ~ lognormal(log(0.002), 1.5);
  severity ~ lognormal(log(0.02), 2);
  death_dispersion ~ normal(0, 0.5);
  severe_dispersion ~ normal(0, 0.5);
  // Named, since --O1 would otherwise make this vector again wherever the function reads it.
  vector[T] betas = rep_vector(beta, T);
  vector[T] infections = daily_infections(betas, cv2, gamma, i0);
  vector[before + T] signal = append_row(infections[1] * exp(rest[4] * earlier_days), infections);
  counts ~ neg_binomial_2(lagged(signal, before, cases_weights, days) .* effects[weekday], inv_square(dispersion));
  deaths ~ neg_binomial_2(fatality * population * lagged(signal, before, deaths_weights, deaths_days),
                          inv_square(death_dispersion));
  severe ~ neg_binomial_2(severity * population * lagged(signal, before, severe_weights, severe_days),
                          inv_square(severe_dispersion));
}
