// The state-space production model of docs/state-space.md, with its weak priors, a fixed shape and
// one index. The states are b = ln(B / K) and f = ln(F K).
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_INTEGER(steps);
  DATA_SCALAR(n);
  DATA_VECTOR(prior_sd);
  // These change between refits, and the tape is kept.
  DATA_VECTOR(log_catch);
  DATA_UPDATE(log_catch);
  DATA_VECTOR(log_index);
  DATA_UPDATE(log_index);
  DATA_VECTOR(prior_mean);
  DATA_UPDATE(prior_mean);
  DATA_VECTOR(errors);
  DATA_UPDATE(errors);
  DATA_VECTOR(tilt);
  DATA_UPDATE(tilt);
  PARAMETER_VECTOR(logs);  // msy, k, q, sdb, sdf, sdc, sdi
  PARAMETER_VECTOR(b);
  PARAMETER_VECTOR(f);

  Type h = Type(1) / steps, k = exp(logs(1)), sdb = exp(logs(3));
  Type log_fmsy = logs(0) - logs(1) + log(n) / (n - 1), rate = exp(log_fmsy) * n / (n - 1);
  vector<Type> values(9);
  values << log_fmsy, logs(0), logs(3), logs(4), logs(5), logs(6),
      (log_catch - log_index).mean() + logs(2) - log_fmsy, b(0), f(0) - logs(1);
  Type nll = -dnorm(values, prior_mean, prior_sd, true).sum() - (tilt * logs).sum();

  Type step_b = sdb * sqrt(h), step_f = exp(logs(4)) * sqrt(h);
  for (int i = 1; i < b.size(); i++) {
    Type change = rate * (1 - exp((n - 1) * b(i - 1))) - exp(f(i - 1)) / k - sdb * sdb / 2;
    nll -= dnorm(b(i), b(i - 1) + h * change + errors(i), step_b, true);
    nll -= dnorm(f(i), f(i - 1) + errors(b.size() + i), step_f, true);
  }
  for (int y = 0; y < log_catch.size(); y++) {
    Type caught = 0;
    for (int i = y * steps; i < (y + 1) * steps; i++) caught += h * exp(b(i) + f(i));
    nll -= dnorm(log_catch(y), log(caught), exp(logs(5)), true);
    nll -= dnorm(log_index(y), logs(2) + logs(1) + b(y * steps), exp(logs(6)), true);
  }
  return nll;
}
