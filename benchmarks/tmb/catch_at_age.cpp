// The catch-at-age objective for spline selectivity, as a TMB user would write it.
// The first age is 1, and the survey and spawning are at mid-year.
#include <TMB.hpp>

// `group` gives the age that each age is pooled into, or -1 where there is no sample.
template <class Type>
Type composition(matrix<Type> &expected, matrix<Type> &log_observed, matrix<int> &group) {
  Type squares = 0;
  double freedom = 0;
  for (int t = 0; t < group.rows(); t++) {
    vector<Type> pooled(group.cols());
    pooled.setZero();
    for (int a = 0; a < group.cols(); a++)
      if (group(t, a) >= 0) pooled(group(t, a)) += expected(t, a);
    Type sum = 0, sum_of_squares = 0;
    double count = 0;
    for (int a = 0; a < group.cols(); a++) {
      if (group(t, a) != a) continue;
      Type ratio = log_observed(t, a) - log(pooled(a));
      sum += ratio;
      sum_of_squares += ratio * ratio;
      count++;
    }
    if (count == 0) continue;
    squares += sum_of_squares - sum * sum / count;
    freedom += count - 1;
  }
  return freedom * log(squares / freedom) / 2;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(log_catch);
  DATA_VECTOR(log_index);
  DATA_MATRIX(log_fishery);
  DATA_MATRIX(log_survey);
  DATA_UPDATE(log_index);  // A new data set reuses the tape.
  DATA_UPDATE(log_fishery);
  DATA_UPDATE(log_survey);
  DATA_IMATRIX(fishery_group);
  DATA_IMATRIX(survey_group);
  DATA_MATRIX(weight);
  DATA_VECTOR(mature);
  DATA_MATRIX(basis);  // One row for each year and age.
  PARAMETER(log_m);
  PARAMETER(log_r0);
  PARAMETER_VECTOR(log_recruits);
  PARAMETER_VECTOR(log_initial);
  PARAMETER_VECTOR(log_f);
  PARAMETER(logit_steepness);
  PARAMETER(log_precision);
  PARAMETER(logit_rho);
  PARAMETER(log_survey_50);
  PARAMETER(log_survey_sd);
  PARAMETER_MATRIX(knots);  // One column for each curve.

  int years = weight.rows(), ages = weight.cols();
  bool annual = knots.cols() > 1;
  Type m = exp(log_m), r0 = exp(log_r0), steepness = 0.2 + 0.8 * invlogit(logit_steepness);
  Type precision = exp(log_precision), rho = invlogit(logit_rho), nll = 0, b0 = 0;

  vector<Type> numbers(ages), available(ages), spawners(years), ratio(years);
  for (int a = 0; a < ages; a++) {
    Type alive = exp(-m * Type(a)) / (a == ages - 1 ? 1 - exp(-m) : Type(1));
    b0 += r0 * alive * exp(-m / 2) * weight.col(a).mean() * mature(a);
    if (a > 0) numbers(a) = exp(log_initial(a - 1)) * alive;
    available(a) = invlogit((Type(a + 1) - exp(log_survey_50)) / exp(log_survey_sd));
  }

  matrix<Type> log_selectivity(years, ages), caught(years, ages), surveyed(years, ages);
  for (int t = 0; t < years; t++) {
    vector<Type> raw = basis.block(t * ages, 0, ages, basis.cols()) * knots.col(annual ? t : 0);
    raw -= log(raw.exp().mean());
    log_selectivity.row(t) = raw;
    numbers(0) = exp(log_recruits(t));
    Type landed = 0, biomass = 0;
    spawners(t) = 0;
    for (int a = ages - 1; a >= 0; a--) {
      Type fishing = exp(log_f(t) + raw(a)), half = exp(-(m + fishing) / 2), start = numbers(a);
      caught(t, a) = start * fishing / (m + fishing) * (1 - half * half);
      surveyed(t, a) = start * half * available(a);
      landed += caught(t, a) * weight(t, a);
      biomass += surveyed(t, a) * weight(t, a);
      spawners(t) += start * half * weight(t, a) * mature(a);
      numbers(a) = a == ages - 1 ? start * half * half : Type(0);
      if (a < ages - 1) numbers(a + 1) += start * half * half;
      if (a > 1) nll += 12.5 / ages * pow(raw(a) - 2 * raw(a - 1) + raw(a - 2), 2);
      if (a > 0) {
        Type rise = raw(a) - raw(a - 1);
        nll += 12.5 * CppAD::CondExpLt(rise, Type(0), rise * rise, Type(0));
      }
      if (annual && t > 1) nll += pow(raw(a) - 2 * log_selectivity(t - 1, a) + log_selectivity(t - 2, a), 2) / Type(ages);
    }
    nll -= dnorm(log_catch(t), log(landed), Type(0.0707), true);
    ratio(t) = log_index(t) - log(biomass);
  }

  Type log_q = ratio.mean(), spread = (1 - rho) / precision;
  Type of_data = -dnorm(ratio, log_q, sqrt(rho / precision), true).sum();
  for (int t = 1; t < years; t++) {
    Type relative = spawners(t - 1) / b0;
    Type curve = 4 * steepness * r0 * relative / (1 - steepness + (5 * steepness - 1) * relative);
    nll -= dnorm(log_recruits(t), log(curve) - spread / 2, sqrt(spread), true);
  }
  nll -= dnorm(log_initial, log_initial.mean(), Type(2), true).sum();
  of_data += composition(caught, log_fishery, fishery_group) + composition(surveyed, log_survey, survey_group);
  nll -= dbeta(invlogit(logit_steepness), Type(3), Type(2), true) - log(0.8);
  nll -= dgamma(precision, Type(14.87), Type(0.05), true) + dbeta(rho, Type(5.76), Type(80.34), true);
  nll -= dnorm(log_q, Type(0), Type(0.75), true);
  Type priors = -dnorm(log_m, Type(log(0.23)), Type(0.05), true);
  priors -= dnorm(log_survey_50, Type(log(2.5)), Type(1), true) + dnorm(log_survey_sd, Type(0), Type(1), true);
  REPORT(of_data);
  return of_data + nll + priors;
}
