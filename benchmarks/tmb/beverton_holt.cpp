// The Beverton-Holt model of Thompson (2019, Appendix B), as a TMB user would write it.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(log_index);
  DATA_UPDATE(log_index);  // A new data set reuses the tape.
  DATA_VECTOR(catches);
  DATA_MATRIX(covariates);
  PARAMETER(logit_a);
  PARAMETER(log_b);
  PARAMETER(logit_v);
  PARAMETER(log_x1);
  PARAMETER(log_sigma);
  PARAMETER_VECTOR(d);

  Type v = invlogit(logit_v);
  Type a = v + (1 / v - v) * invlogit(logit_a);
  Type b = exp(log_b);
  Type sigma = exp(log_sigma);
  Type x = exp(log_x1);
  Type nll = 0;
  for (int t = 0; t < catches.size(); t++) {
    nll -= dnorm(log_index(t), log(x) - sigma * sigma / 2, sigma, true);
    Type mortality = v;
    for (int k = 0; k < d.size(); k++) mortality += covariates(t, k) * d(k);
    x += a * b * x / (b + x) - catches(t) - mortality * (x - catches(t));
  }
  Type ofl = x * (sqrt(a * v) - v) / (1 - v);
  REPORT(ofl);
  return nll;
}
