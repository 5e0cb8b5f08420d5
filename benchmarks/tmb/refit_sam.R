# Refits SAM's objective with nlminb, as cheaply as its own functions allow: no sdreport.
# Usage: Rscript refit_sam.R FOLDER COUNT, where FOLDER has the Lowestoft files and model.cfg, and
# the working folder has catch-1.txt, survey-1-1.txt and so on for each of COUNT data sets.
# Each refit starts from the base fit's parameters and states, and ends with a Hessian.
# Prints the processor seconds of the refits without their taping, then each one's objective.
suppressMessages(library(stockassessment))
arguments <- commandArgs(TRUE)
read <- function(name) read.ices(file.path(arguments[1], paste0(name, ".dat")))
biology <- list(
  prop.mature = read("mo"), stock.mean.weight = read("sw"), catch.mean.weight = read("cw"),
  dis.mean.weight = read("dw"), land.mean.weight = read("lw"), prop.f = read("pf"),
  prop.m = read("pm"), natural.mortality = read("nm"), land.frac = read("lf")
)
data_of <- function(catch, surveys) {
  do.call(setup.sam.data, c(list(surveys = surveys, residual.fleet = catch), biology))
}
catch <- read("cn")
surveys <- read("survey")
observed <- data_of(catch, surveys)
conf <- loadConf(observed, file.path(arguments[1], "model.cfg"), patch = TRUE)
base <- sam.fit(observed, conf, defpar(observed, conf), silent = TRUE)
warm <- base$obj$env$last.par.best

seconds <- 0
objectives <- rep(NaN, as.integer(arguments[2]))
for (k in seq_along(objectives)) {
  catch[] <- as.matrix(read.table(sprintf("catch-%d.txt", k)))
  for (s in seq_along(surveys)) {
    surveys[[s]][] <- as.matrix(read.table(sprintf("survey-%d-%d.txt", k, s)))
  }
  drawn <- data_of(catch, surveys)
  objective <- sam.fit(drawn, conf, defpar(drawn, conf), run = FALSE, silent = TRUE)$obj
  stopifnot(identical(names(warm), names(objective$env$par)))
  # One gradient finishes the taping. The states are then put back, so that it gives no head start.
  objective$env$last.par.best <- warm
  objective$gr(base$opt$par)
  objective$env$last.par.best <- warm
  objective$env$value.best <- Inf
  seconds <- seconds + sum(system.time({
    fit <- suppressWarnings(nlminb(base$opt$par, objective$fn, objective$gr,
      control = list(eval.max = 2000, iter.max = 1000)
    ))
    hessian <- optimHess(fit$par, objective$fn, objective$gr)
  })[c("user.self", "sys.self")])
  objectives[k] <- fit$objective
}
cat("\n", seconds, format(objectives, digits = 12), "\n")
