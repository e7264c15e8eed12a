// The filter's density for regions together under network-waning, with epigrad's priors, coordinates and steps.
// Every operation is on all regions at once, and nothing reads one entry of a state, so that --O1 can keep each matrix
// as one node. Nobody is vaccinated and caution acts at once, so those parts are left out.
data {
  int P, W, K, Q, steps;
  array[W] vector[P] cases, known, scored;
  vector[P] people;
  real gamma, usual_peak;
  // The surveys.
  vector[Q] observed, survey_sd;
  matrix[P, Q] survey_regions, later;
  array[W] row_vector[Q] survey_weeks;
  vector[P] earlier;
}
transformed data {
  real h = 7.0 / steps;
  array[4] real ahead = {h / 2, h / 2, h, 0};
  array[4] real weight = {h / 6, h / 3, h / 3, h / 6};
  vector[P] shares = people / sum(people);
  vector[K] ones = ones_vector(K);
  vector[P] everywhere = ones_vector(P);
  matrix[K, K] identity = identity_matrix(K);
  row_vector[Q] no_surveys = zeros_row_vector(Q);
  array[K] vector[K] unit;
  for (k in 1 : K) {
    unit[k] = identity[ : , k];
  }
  array[W] vector[P] log_cases, daily, small_noise, before_cases;
  for (w in 1 : W) {
    before_cases[w] = cases[max(w - 1, 1)] + 1e-12;
    log_cases[w] = log(cases[w] + 0.5);
    daily[w] = known[w] .* cases[w] ./ people / 7;
    small_noise[w] = (1 - scored[w]) ./ (cases[w] + 0.5);
  }
}
parameters {
  real<lower=0> r0;
  real free_waning;
  real<lower=0.0005, upper=0.2> reshuffle;
  real<lower=0, upper=1> reporting;
  real<lower=0> reporting_spread;
  real free_coupling, caution;
  real<lower=0> caution_days, caution_bend, shared_scale;
  real free_level_scale;
  real<lower=0> drift_scale, drift_days, clustering;
  real free_reporting_scale;
  real<lower=0> reporting_days, dispersion;
  vector[P] deviation;
  real survey_bias, free_cv2;
  array[W] real path;
}
model {
  real waning = 0.002 * log1p_exp(free_waning);
  real odds = 0.02 * log1p_exp(free_coupling);
  real coupling = odds / (1 + odds);
  real level_scale = 0.03 * log1p_exp(free_level_scale);
  real reporting_scale = 0.02 * log1p_exp(free_reporting_scale);
  real cv2 = 0.2 * (1 + 60 * reshuffle) * log1p_exp(free_cv2) * square(inv_logit(free_cv2));
  target += log_inv_logit([free_waning, free_coupling, free_level_scale, free_reporting_scale, free_cv2]);
  target += 2 * log_inv_logit(free_cv2) + log1p(2 * log1p_exp(free_cv2) * exp(-free_cv2));
  target += log1p(60 * reshuffle) - 2 * log1p(odds) - log(reshuffle);
  r0 ~ lognormal(log(1.5), 0.4);
  cv2 ~ gamma(0.3, 0.4);
  waning ~ lognormal(-log(365), 1);
  reporting ~ beta(2, 2);
  reporting_spread ~ lognormal(log(0.3), 0.4);
  coupling ~ beta(1, 9);
  caution ~ normal(0, 0.3);
  caution_days ~ lognormal(log(9), 0.4);
  caution_bend ~ lognormal(0, 1.5);
  [shared_scale, level_scale, drift_scale, drift_days, clustering, reporting_scale, reporting_days, dispersion]
    ~ lognormal(log([0.15, 0.05, 0.1, 21, 1, 0.05, 60, 0.04]), 0.7);
  deviation ~ std_normal();
  survey_bias ~ normal(0, 0.1);

  // Gauss's rule for the gamma distribution of activity.
  real variance = cv2 + 1e-12;
  matrix[K, K] jacobi = rep_matrix(0, K, K);
  for (k in 1 : K - 1) {
    jacobi[k + 1, k + 1] = 2 * k * sqrt(variance);
    jacobi[k, k + 1] = sqrt(k * (1 + (k - 1) * variance));
    jacobi[k + 1, k] = jacobi[k, k + 1];
  }
  array[K] real nodes = to_array_1d(eigenvalues_sym(jacobi));
  array[K] real firsts = to_array_1d(eigenvectors_sym(jacobi)[1]);
  // Built from single numbers, since --O1 would otherwise give every state the layout of `jacobi`.
  vector[K] activity = rep_vector(0 * cv2, K);
  vector[K] sizes = activity;
  for (k in 1 : K) {
    real node = 1 + sqrt(variance) * nodes[k];
    real size_k = square(firsts[k]);
    activity = activity + rep_vector(node, K) .* unit[k];
    sizes = sizes + rep_vector(size_k, K) .* unit[k];
  }
  row_vector[K] exposure = r0 * gamma / (1 + cv2) * activity';
  matrix[K, K] mixing = reshuffle * (ones * sizes' - identity);
  matrix[K, K] mixing_immune = mixing - rep_matrix(waning, K, K) .* identity;

  real typical = logit(reporting);
  vector[P] reported = inv_logit(typical + reporting_spread * deviation);
  vector[P] reach = people .* reported;
  vector[P] seen = 0 * reported + (cases[1] + 0.5) ./ people / 7;
  vector[P] latest = seen;
  real kept = exp(-7 / caution_days);
  real kept_mean = (1 - kept) * caution_days / 7;
  real caution_unit = caution / log1p(1 / caution_bend);

  // The model's own start, which the first pass of the loop scales to the first counts.
  vector[K] seeds = 1e-6 * sizes .* activity;
  matrix[P, K] I = everywhere * seeds';
  matrix[P, K] S = everywhere * (sizes - seeds)';
  matrix[P, K] never = S;
  matrix[P, K] R = 0 * S;
  vector[P] infected = I * ones;

  // The beliefs about the infected (i), level (l), drift (d) and reporting (r): their means and covariances.
  real left_d = exp(-7 / drift_days);
  real left_r = exp(-7 / reporting_days);
  vector[P] mi = log(seen ./ (gamma * reported .* infected));
  vector[P] ml = 0 * mi;
  vector[P] md = ml, mr = ml, il = ml, id = ml, ir = ml, ld = ml, lr = ml, dr = ml;
  vector[P] ii = ml + 1;
  vector[P] ll = ml + square(level_scale);
  vector[P] dd = ml + square(drift_scale);
  vector[P] rr = ml + square(reporting_scale);
  vector[P] clusters = ml + square(clustering);
  vector[P] ever = ml, first_time = ml;
  matrix[P, Q] surveyed = ml * no_surveys;
  array[W + 1] real shared = rep_array(0, W + 1);

  for (w in 1 : W) {
    // Correct the infected, who are taken from those whom infection takes next.
    vector[P] factor = exp(mi);
    vector[P] more = (factor - 1) .* infected;
    vector[P] exposed = S * exposure';
    matrix[P, K] taken = (more ./ exposed) * exposure;
    vector[P] infectivity = log(exposed .* (I * activity) ./ infected);
    S = S - taken .* S;
    never = never - taken .* never;
    I = diag_pre_multiply(factor, I);
    infected = infected + more;
    if (w == 1) {
      infectivity = log((S * exposure') .* (I * activity) ./ infected);
    }

    vector[P] named = -caution_unit * log1p((latest + (seen - latest) * kept_mean) / (usual_peak * caution_bend));
    shared[w + 1] = path[w] - sum(infectivity + named) / P;
    vector[P] transmission = exp(shared[w + 1] + named + ml + md);
    vector[P] at_home = (1 - coupling) * transmission;
    vector[P] away = coupling * transmission;
    matrix[P, K] by_class = 0 * S;
    for (step in 1 : steps) {
      matrix[P, K] S0 = S, I0 = I, R0 = R, never0 = never;
      matrix[P, K] s = S, i = I, r = R, n = never;
      for (stage in 1 : 4) {
        vector[P] active = i * activity;
        matrix[P, K] force = (at_home .* active + dot_product(shares, active) * away) * exposure;
        matrix[P, K] caught = force .* s;
        matrix[P, K] removed = gamma * i;
        matrix[P, K] ds = s * mixing + waning * r - caught;
        matrix[P, K] di = caught - removed;
        matrix[P, K] dR = r * mixing_immune + removed;
        matrix[P, K] dn = n * mixing - force .* n;
        S = S + weight[stage] * ds;
        I = I + weight[stage] * di;
        R = R + weight[stage] * dR;
        never = never + weight[stage] * dn;
        by_class = by_class + weight[stage] * caught;
        if (stage < 4) {
          s = S0 + ahead[stage] * ds;
          i = I0 + ahead[stage] * di;
          r = R0 + ahead[stage] * dR;
          n = never0 + ahead[stage] * dn;
        }
      }
    }
    vector[P] infections = by_class * ones;
    vector[P] last = I * ones;
    vector[P] during = (infected + 4 * sqrt(infected .* last) + last) / 6;
    infected = last;
    vector[P] expected = sqrt(square(reach .* exp(mr) .* infections) + 0.25);
    vector[P] error = known[w] .* (log_cases[w] - log(expected));

    // How the count (c) and the infected at the week's end (e) answer to the infected (i) and to transmission (t).
    vector[P] generations = infections ./ during;
    vector[P] own = during ./ (during + odds * dot_product(shares, during));
    vector[P] imported = generations .* (1 - own) + 1e-4;
    vector[P] ei = exp(-imported);
    vector[P] lasting = (1 - ei) ./ imported;
    vector[P] ci = own .* lasting;
    vector[P] ct = 1 + own .* generations .* (1 - lasting) ./ imported;
    vector[P] et = generations .* lasting;
    vector[P] chance = clusters ./ (before_cases[w] + clusters);

    // One step of Kalman's filter.
    vector[P] it = il + id;
    vector[P] lt = ll + ld;
    vector[P] dt = ld + dd;
    vector[P] rt = lr + dr;
    vector[P] tt = lt + dt + chance;
    vector[P] gi = ci .* ii + ct .* it + ir;
    vector[P] gl = ci .* il + ct .* lt + lr;
    vector[P] gd = ci .* id + ct .* dt + dr;
    vector[P] gr = ci .* ir + ct .* rt + rr;
    vector[P] gt = gl + gd + ct .* chance;
    vector[P] spread = ci .* gi + ct .* gt + gr + square(dispersion) + scored[w] ./ expected + small_noise[w];
    target += -0.5 * dot_product(scored[w], square(error) ./ spread + log(spread));
    gi = ei .* gi + et .* gt;
    gd = left_d * gd;
    gr = left_r * gr;
    vector[P] precision = known[w] ./ spread;
    vector[P] ki = precision .* gi;
    vector[P] kl = precision .* gl;
    vector[P] kd = precision .* gd;
    vector[P] kr = precision .* gr;
    ii = ei .* (ei .* ii + 2 * et .* it) + square(et) .* tt - ki .* gi;
    il = ei .* il + et .* lt - ki .* gl;
    id = left_d * (ei .* id + et .* dt) - ki .* gd;
    ir = left_r * (ei .* ir + et .* rt) - ki .* gr;
    ll = ll - kl .* gl;
    ld = left_d * ld - kl .* gd;
    lr = left_r * lr - kl .* gr;
    dd = square(left_d) * dd + square(drift_scale) * (1 - square(left_d)) - kd .* gd;
    dr = left_d * left_r * dr - kd .* gr;
    rr = square(left_r) * rr + square(reporting_scale) * (1 - square(left_r)) - kr .* gr;
    mi = ki .* error;
    ml = ml + kl .* error;
    md = left_d * md + kd .* error;
    mr = left_r * mr + kr .* error;

    vector[P] rate = daily[w] + ((1 - known[w]) ./ people / 7) .* expected;
    seen = rate + (seen - rate) * kept;
    latest = rate .* last ./ during;
    vector[P] before = ever;
    ever = 1 - never * ones;
    if (w == W) {
      first_time = (ever - before) ./ (infections + more);
    }
    if (max(survey_weeks[w]) > 0) {
      surveyed = surveyed + ever * survey_weeks[w];
    }
  }
  shared[2 : ] ~ normal(shared[ : W], shared_scale);
  matrix[P, Q] within = surveyed + diag_pre_multiply(first_time ./ reported, later);
  matrix[P, Q] unexposed = survey_regions .* (1 - within);
  observed ~ normal(exp(survey_bias) * (1 - unexposed' * (1 - earlier ./ reported)), survey_sd);
}
