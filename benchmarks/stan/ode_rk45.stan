// Daily infections by Stan's own solver, in logs. Only for a transmission that is the same on every day.
vector in_logs(real t, vector y, real beta, real c, real gamma) {
  return [-beta / (1 + c) * exp(c * y[1] + y[2]), beta * exp((1 + 2 * c) * y[1]) - gamma]';
}
vector daily_infections(vector beta, real c, data real gamma, real i0) {
  int T = rows(beta);
  vector[2] start = [log1m(i0), log((1 + c) * i0)]';
  array[T] vector[2] y = ode_rk45_tol(in_logs, start, 0, linspaced_array(T, 1, T), 1e-6, 1e-9, 2000, beta[1], c, gamma);
  vector[T + 1] log_s = append_row(start[1], to_vector(y[ : , 1]));
  return -exp(log_s[1 : T]) .* expm1(log_s[2 : ] - log_s[1 : T]);
}
