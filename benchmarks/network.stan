// The network model with epigrad's priors and coordinates. Stan applies no transform of its own, since every
// parameter is unbounded and the Jacobian is added here.
functions {
  vector in_logs(real t, vector y, real beta, real c, real gamma) {
    return [-beta / (1 + c) * exp(c * y[1] + y[2]), beta * exp((1 + 2 * c) * y[1]) - gamma]';
  }
  vector in_logs_with_drift(real t, vector y, real beta, real c, real gamma, vector knots) {
    int k = 1;
    while (14 * k < t && k + 1 < rows(knots)) k += 1;
    return in_logs(t, y, beta * exp(knots[k] + (knots[k + 1] - knots[k]) * (t / 14 - k + 1)), c, gamma);
  }
  // One Bogacki-Shampine step a day on (S, S^c, M), as in epigrad's own inner loop.
  vector stepped(vector beta, real c, real gamma, real i0) {
    vector[rows(beta)] infections;
    real share = 1 / (1 + c);
    real decay = -c * share;
    real s = 1 - i0;
    real a = s ^ c;
    real m = (1 + c) * i0;
    for (t in 1:rows(beta)) {
      real k1 = beta[t] * m * a;
      real n1 = k1 * s * share;
      real a1 = k1 * a * decay;
      real m1 = k1 * s * a - gamma * m;
      real s2 = s - 0.5 * n1;
      real aa = a + 0.5 * a1;
      real mm = m + 0.5 * m1;
      real k2 = beta[t] * mm * aa;
      real n2 = k2 * s2 * share;
      real a2 = k2 * aa * decay;
      real m2 = k2 * s2 * aa - gamma * mm;
      s2 = s - 0.75 * n2;
      aa = a + 0.75 * a2;
      mm = m + 0.75 * m2;
      real k3 = beta[t] * mm * aa;
      infections[t] = (2 * n1 + 3 * n2 + 4 * k3 * s2 * share) / 9;
      s -= infections[t];
      a += (2 * a1 + 3 * a2 + 4 * k3 * aa * decay) / 9;
      m += (2 * m1 + 3 * m2 + 4 * (k3 * s2 * aa - gamma * mm)) / 9;
    }
    return infections;
  }
}
data {
  int T;
  array[T] int counts;
  array[T] int weekday;
  real population, first_count_location, reported, least, visible_fall, leak;
  matrix[7, 6] contrasts;
  int<lower=0, upper=1> by_hand;
  // With drift, K steps and the frame at J nodes; both are 0 without.
  int K, J, W;
  matrix[T, K] drift_basis;
  vector[J] nodes;
  real node_width;
  array[J] vector[2] lead_centre;
  array[J] matrix[2, 2] lead_scale;
  array[J] matrix[9 + K, 1 + K] rest_centre;
  array[J] matrix[9 + K, 9 + K] rest_scale;
  vector[W] weekly_reported;
  matrix[K, W] by_growth, by_level;
  vector[9 + K] bend;
  // PyStan offers only a diagonal metric, so it is given the mode and its curvature here.
  vector[(K > 0) + 11 + K] centre;
  matrix[(K > 0) + 11 + K, (K > 0) + 11 + K] curvature_scale;
}
transformed data {
  real gamma = 1.0 / 6;
  int D = K > 0;
  array[T] real ends = linspaced_array(T, 1, T);
}
parameters {
  vector[D + 11 + K] whitened;
}
transformed parameters {
  real r0, cv2, reporting, dispersion;
  real log_density = 0;
  {
    vector[D + 11 + K] free = centre + curvature_scale * whitened;
    vector[2] lead = free[D + 1 : D + 2];
    vector[9 + K] rest = free[D + 3 : ];
    vector[J] weights;
    if (D) {
      vector[2] blended = rep_vector(0, 2);
      vector[2] diagonals = rep_vector(0, 2);
      weights = softmax(-0.5 * square((free[1] - nodes) / node_width));
      for (j in 1:J) {
        blended += weights[j] * (lead_centre[j] + lead_scale[j] * lead);
        diagonals += weights[j] * diagonal(lead_scale[j]);
      }
      lead = blended;
      log_density += sum(log(diagonals));
    }
    real excess = visible_fall * log1p_exp(lead[1]);
    real weight = 1 + inv_logit(lead[2]) * excess / least;
    real hazard = (least + excess) / weight;
    real infected = leak * hazard - expm1(-hazard);
    cv2 = (weight - 1) / 2;
    reporting = reported / infected;
    log_density += log_inv_logit(lead[1]) + 2 * log_inv_logit(lead[2]) - lead[2]
                   + log(excess * (exp(-hazard) + leak) / (square(infected) * weight));
    rest += bend * log1p_exp(lead[1]);
    vector[K] drift;
    if (D) {
      vector[W] log_s = log(log1p_exp(20 * (1 - weekly_reported / reporting)) / 20 + 1e-3) - log(1.001);
      vector[1 + K] steps = append_row(1, (1 + 2 * cv2) * (by_growth * log_s) + (1 + cv2) * (by_level * log_s));
      vector[9 + K] blended = rep_vector(0, 9 + K);
      vector[9 + K] diagonals = rep_vector(0, 9 + K);
      for (j in 1:J) {
        blended += weights[j] * (rest_centre[j] * steps + rest_scale[j] * rest);
        diagonals += weights[j] * diagonal(rest_scale[j]);
      }
      rest = blended;
      real scale = exp(free[1]);
      real unit = scale / hypot(scale, exp(nodes[1]));
      drift = unit * rest[10 : ];
      log_density += sum(log(diagonals)) + K * log(unit) + free[1] + normal_lpdf(scale | 0, 0.2)
                     + normal_lpdf(drift | 0, scale);
    }
    r0 = exp(rest[1]);
    dispersion = exp(rest[3]);
    real i0 = exp(rest[2]) / (reporting * population * r0 * gamma);
    vector[T] infections;
    if (by_hand) {
      infections = stepped(D ? r0 * gamma * exp(drift_basis * drift) : rep_vector(r0 * gamma, T), cv2, gamma, i0);
    } else {
      vector[2] start = [log1m(i0), log((1 + cv2) * i0)]';
      array[T] vector[2] y = D
        ? ode_rk45_tol(in_logs_with_drift, start, 0, ends, 1e-6, 1e-9, 2000, r0 * gamma, cv2, gamma,
                       append_row(0, cumulative_sum(drift[1 : (T + 13) %/% 14])))
        : ode_rk45_tol(in_logs, start, 0, ends, 1e-6, 1e-9, 2000, r0 * gamma, cv2, gamma);
      vector[T + 1] log_s = append_row(start[1], to_vector(y[ : , 1]));
      infections = -exp(log_s[1 : T]) .* expm1(log_s[2 : ] - log_s[1 : T]);
    }
    vector[7] effects = exp(contrasts * rest[4 : 9]);
    log_density += normal_lpdf(rest[1] | log(1.5), 0.4) + normal_lpdf(rest[2] | first_count_location, 1)
                   + normal_lpdf(dispersion | 0, 0.5) + rest[3] + normal_lpdf(rest[4 : 9] | 0, 0.3)
                   + lognormal_lpdf(cv2 | 0, 2) + beta_lpdf(reporting | 3, 9)
                   + neg_binomial_2_lpmf(counts | reporting * population * infections .* effects[weekday],
                                         inv_square(dispersion));
  }
}
model {
  target += log_density;
}
