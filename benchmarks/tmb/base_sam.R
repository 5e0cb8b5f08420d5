# Fits SAM, as `base`, to the folder that is the first argument of the script that sources this.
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
