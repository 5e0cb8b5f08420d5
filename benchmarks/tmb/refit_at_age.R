# Refits one catch-at-age model with TMB and nlminb, reusing its tape, from the files that
# age_speed.py writes. Prints the seconds spent in the refits, then each one's likelihood.
suppressMessages(library(TMB))
if (!file.exists(dynlib("catch_at_age"))) invisible(compile("catch_at_age.cpp", flags = "-O2"))
dyn.load(dynlib("catch_at_age"))

read <- function(name) unname(as.matrix(read.table(paste0(name, ".txt"))))
drawn <- sapply(c("log_index", "log_fishery", "log_survey"), read, simplify = FALSE)
data <- sapply(c("fishery_group", "survey_group", "weight", "basis"), read, simplify = FALSE)
data <- c(data, log_catch = list(c(read("log_catch"))), mature = list(c(read("mature"))))
years <- nrow(data$weight)
data_set <- function(k) {
  rows <- (k - 1) * years + seq_len(years)
  list(log_index = drawn$log_index[rows], log_fishery = drawn$log_fishery[rows, ], log_survey = drawn$log_survey[rows, ])
}

start <- c(read("start"))
sizes <- c(
  log_m = 1, log_r0 = 1, log_recruits = years, log_initial = ncol(data$weight) - 1, log_f = years,
  logit_steepness = 1, log_precision = 1, logit_rho = 1, log_survey_50 = 1, log_survey_sd = 1
)
sizes["knots"] <- length(start) - sum(sizes)
parameters <- split(start, factor(rep(names(sizes), sizes), names(sizes)))
parameters$knots <- matrix(parameters$knots, ncol(data$basis))
objective <- MakeADFun(c(data, data_set(1)), parameters, DLL = "catch_at_age", silent = TRUE)
invisible(objective$he(objective$par))

nll <- numeric(length(drawn$log_index) / years)
seconds <- system.time(
  for (k in seq_along(nll)) {
    objective$env$data[names(drawn)] <- data_set(k)
    fit <- nlminb(start, objective$fn, objective$gr, control = list(eval.max = 1e4, iter.max = 1e4))
    smallest <- min(eigen(objective$he(fit$par), symmetric = TRUE, only.values = TRUE)$values)
    nll[k] <- if (smallest >= 1e-4) objective$report(fit$par)$of_data else NaN
  }
)[["elapsed"]]
cat("\n", seconds, format(nll, digits = 12), "\n")
