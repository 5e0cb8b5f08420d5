# Fits SAM from its own starting values, but for those of recruitment.
# Usage: Rscript fit_sam.R FOLDER, which has SAM's files, a model.cfg, and any weights of the catch
# and the surveys as weights-0.dat, weights-1.dat and so on.
# Prints the objective, then the logarithm of each year's SSB, then the standard errors of those.
suppressMessages(library(stockassessment))
folder <- commandArgs(TRUE)[1]
path <- function(name) file.path(folder, paste0(name, ".dat"))
read <- function(name) read.ices(path(name))
fleets <- c(list(read("cn")), read("survey"))
for (k in seq_along(fleets)) {
  name <- paste0("weights-", k - 1)
  if (file.exists(path(name))) attr(fleets[[k]], "weight") <- read(name)
}
data <- setup.sam.data(
  surveys = fleets[-1], residual.fleet = fleets[[1]], prop.mature = read("mo"),
  stock.mean.weight = read("sw"), catch.mean.weight = read("cw"), dis.mean.weight = read("cw"),
  land.mean.weight = read("cw"), prop.f = read("pf"), prop.m = read("pm"),
  natural.mortality = read("nm"), land.frac = 1 + 0 * read("cw")
)
conf <- loadConf(data, file.path(folder, "model.cfg"), patch = TRUE)
start <- defpar(data, conf)
# From zeros, SAM's search on a curve fails. These come from the size of the catch.
numbers <- 3 * mean(rowSums(pmax(fleets[[1]], 0), na.rm = TRUE))
biomass <- numbers * median(read("cw"))
if (conf$stockRecruitmentModelCode %in% 1:2) start$rec_pars <- log(c(numbers, 1) / biomass)
if (conf$stockRecruitmentModelCode == 3) start$rec_pars[] <- log(numbers)
fit <- sam.fit(data, conf, start, silent = TRUE, newtonsteps = 0)
is_ssb <- names(fit$sdrep$value) == "logssb"
results <- c(fit$opt$objective, fit$sdrep$value[is_ssb], fit$sdrep$sd[is_ssb])
cat("\n", format(results, digits = 12), "\n")
