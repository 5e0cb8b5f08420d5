# A model for ccda. It is run in a fresh folder, as "schaefer.R fit" or "schaefer.R simulate SEED".
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv("data.csv")
# base.csv is this model's fit to the observed data. It is absent while that fit is being made.
base <- if (file.exists("base.csv")) read.csv("base.csv")
from_base <- function(name) base$value[base$name == name]

if (arguments[1] == "simulate") {
  set.seed(as.integer(arguments[2]))
  median <- exp(from_base("log_q")) * from_base("biomass_series")
  index <- median * exp(rnorm(nrow(data), 0, exp(from_base("log_sigma"))))
  index[is.na(data$index)] <- NA
  write.csv(data.frame(index), "simulated.csv", row.names = FALSE)
  quit()
}

library(TMB)
# Compile once on each machine. Renaming is atomic, so workers that start together cannot clash.
cache <- file.path(tools::R_user_dir("ccda", "cache"), paste0(tools::md5sum("schaefer.cpp"), "-", packageVersion("TMB")))
compiled <- file.path(cache, dynlib("schaefer"))
if (!file.exists(compiled)) {
  compile("schaefer.cpp", flags = "-O0")
  dir.create(cache, recursive = TRUE, showWarnings = FALSE)
  staged <- tempfile(tmpdir = cache)
  stopifnot(file.copy(dynlib("schaefer"), staged), file.rename(staged, compiled))
}
dyn.load(compiled)

k <- 2 * sum(data$catch)
start <- list(log_r = log(0.2), log_k = log(k), log_q = log(mean(data$index, na.rm = TRUE) / k), log_sigma = -1)
if (!is.null(base)) start <- sapply(names(start), from_base, simplify = FALSE)
objective <- MakeADFun(list(catches = data$catch, index = data$index), start, DLL = "schaefer", silent = TRUE)
fit <- suppressWarnings(nlminb(objective$par, objective$fn, objective$gr, objective$he))
report <- objective$report(fit$par)

rows <- function(kind, values) {
  data.frame(kind, name = rep(names(values), lengths(values)), value = unlist(values, use.names = FALSE))
}
diagnostics <- list(
  converged = fit$convergence == 0 && min(report$biomass_series, report$ofl) > 0,
  nll = fit$objective,
  max_gradient = max(abs(objective$gr(fit$par))),
  min_eigenvalue = min(eigen(objective$he(fit$par), symmetric = TRUE)$values)
)
results <- rbind(rows("quantity", report), rows("parameter", as.list(fit$par)), rows("diagnostic", diagnostics))
write.csv(results, "fit.csv", row.names = FALSE)
