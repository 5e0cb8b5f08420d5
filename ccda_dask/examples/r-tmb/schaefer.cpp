// The Schaefer model, starting unfished, with one lognormal index.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(catches);
  DATA_VECTOR(index);
  PARAMETER(log_r);
  PARAMETER(log_k);
  PARAMETER(log_q);
  PARAMETER(log_sigma);

  Type r = exp(log_r), k = exp(log_k), biomass = k, nll = 0;
  vector<Type> biomass_series(catches.size());
  for (int t = 0; t < catches.size(); t++) {
    biomass_series(t) = biomass;
    if (R_FINITE(asDouble(index(t)))) {
      nll -= dnorm(log(index(t)), log_q + log(biomass), exp(log_sigma), true);
    }
    biomass += r * biomass * (1 - biomass / k) - catches(t);
  }
  Type ofl = r / 2 * biomass, msy = r * k / 4;
  REPORT(biomass_series);
  REPORT(ofl);
  REPORT(msy);
  return nll;
}
