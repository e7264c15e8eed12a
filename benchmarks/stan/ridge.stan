// cv2 and reporting from the two coordinates `lead`, with their priors and the Jacobian.
real across = log1p_exp(lead[1]);
real excess = visible_fall * across;
real weight = 1 + inv_logit(lead[2]) * excess / least;
real hazard = (least + excess) / weight;
real infected = leak * hazard - expm1(-hazard);
real cv2 = (weight - 1) / 2;
real reporting = reported / infected;
target += log_inv_logit(lead[1]) + 2 * log_inv_logit(lead[2]) - lead[2]
          + log(excess * (exp(-hazard) + leak) / (square(infected) * weight));
cv2 ~ lognormal(0, 2);
reporting ~ beta(3, 9);
