// Daily infections by one Bogacki-Shampine step a day on (S, S^c, M), as in epigrad's own inner loop.
vector daily_infections(vector beta, real c, real gamma, real i0) {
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
