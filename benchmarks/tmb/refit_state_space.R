# Refits the state-space model with TMB's sparse Laplace approximation and nlminb, on one tape.
# Usage: Rscript refit_state_space.R STEPS, in a folder with state_space.cpp and the inputs below.
# Each refit starts from the base fit's parameters and states, and ends with a Hessian.
# Prints the seconds spent in the refits, then each one's MSY.
suppressMessages(library(TMB))
if (!file.exists(dynlib("state_space"))) invisible(compile("state_space.cpp", flags = "-O2"))
dyn.load(dynlib("state_space"))

read <- function(name) unname(as.matrix(read.table(paste0(name, ".txt"))))
varying <- c("log_catch", "log_index", "prior_mean", "errors", "tilt")
inputs <- sapply(varying, read, simplify = FALSE) # The first row of each is the observed data's.
row <- function(k) lapply(inputs, function(each) each[k, ])
states <- read("states")
objective <- MakeADFun(
  c(list(steps = as.integer(commandArgs(TRUE)[1]), n = 2, prior_sd = read("prior_sd")[, 1]), row(1)),
  list(logs = read("start")[, 1], b = states[, 1], f = states[, 2]),
  random = c("b", "f"), silent = TRUE
)
base <- nlminb(objective$par, objective$fn, objective$gr)
warm <- objective$env$last.par.best

msy <- rep(NaN, nrow(inputs$tilt) - 1)
seconds <- system.time(
  for (k in seq_along(msy)) {
    objective$env$data[varying] <- row(k + 1)
    objective$env$last.par.best <- warm
    objective$env$value.best <- Inf
    fit <- try(suppressWarnings(nlminb(base$par, objective$fn, objective$gr)), silent = TRUE)
    if (inherits(fit, "try-error")) next
    hessian <- optimHess(fit$par, objective$fn, objective$gr)
    if (all(is.finite(hessian)) && max(abs(objective$gr(fit$par))) <= 0.01 &&
      min(eigen(hessian, symmetric = TRUE, only.values = TRUE)$values) >= 1e-4) {
      msy[k] <- exp(fit$par[1])
    }
  }
)[["elapsed"]]
cat("\n", seconds, format(msy, digits = 10), "\n")
