# Refits SAM's objective with nlminb, as cheaply as its own functions allow: no sdreport.
# Usage: Rscript refit_sam.R FOLDER COUNT, where FOLDER has the Lowestoft files and model.cfg, and
# the working folder has catch-1.txt, survey-1-1.txt and so on for each of COUNT data sets.
# Each refit starts from the base fit's parameters and states, and ends with a Hessian.
# Prints the processor seconds of the refits without their taping, then each one's objective.
source(file.path(dirname(sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "base_sam.R"))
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
