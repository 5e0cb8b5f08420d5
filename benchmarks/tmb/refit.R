# Refits the demo's eight models to simulated indices with TMB and nlminb, reusing each tape.
# Usage: Rscript refit.R DATA.csv INDICES.csv OUTPUT.csv, in the folder of beverton_holt.cpp.
# Prints the seconds spent in the refits, which leaves out compiling, taping and the base fits.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
if (!file.exists(dynlib("beverton_holt"))) invisible(compile("beverton_holt.cpp", flags = "-O2"))
dyn.load(dynlib("beverton_holt"))

observed <- read.csv(arguments[1])
indices <- log(as.matrix(read.csv(arguments[2], header = FALSE)))
subsets <- list(c(), 1, 2, 3, c(1, 2), c(1, 3), c(2, 3), 1:3)
ofl <- matrix(NA, nrow(indices), length(subsets))
seconds <- 0

for (model in seq_along(subsets)) {
  covariates <- as.matrix(observed[c("z1", "z2", "z3")])[, subsets[[model]], drop = FALSE]
  objective <- MakeADFun(
    list(log_index = log(observed$index), catches = observed$catch, covariates = covariates),
    list(
      logit_a = -2, log_b = 0, logit_v = -1.4, log_x1 = 0.8, log_sigma = -3,
      d = rep(0, ncol(covariates))
    ),
    silent = TRUE
  )
  base <- suppressWarnings(nlminb(objective$par, objective$fn, objective$gr))
  seconds <- seconds + system.time(
    for (k in seq_len(nrow(indices))) {
      objective$env$data$log_index <- indices[k, ]
      fit <- try(suppressWarnings(nlminb(base$par, objective$fn, objective$gr)), silent = TRUE)
      if (inherits(fit, "try-error")) next
      hessian <- objective$he(fit$par)
      if (all(is.finite(hessian)) && max(abs(objective$gr(fit$par))) <= 0.01 &&
        min(eigen(hessian, symmetric = TRUE, only.values = TRUE)$values) >= 1e-4) {
        ofl[k, model] <- objective$report(fit$par)$ofl
      }
    }
  )[["elapsed"]]
}
write.table(ofl, arguments[3], sep = ",", na = "nan", row.names = FALSE, col.names = FALSE)
cat(seconds, "\n")
