# Writes SAM's one-step-ahead residuals, its peels, and its fits without each survey.
# Usage: Rscript diagnose_sam.R FOLDER PEELS. The tables go to the working folder.
source(file.path(dirname(sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "base_sam.R"))
write.csv(as.data.frame(unclass(residuals(base, trace = FALSE))), "residuals.csv")
# A survey that ends before the catch loses only the years that the catch loses.
ends <- tapply(base$data$aux[, "year"], base$data$aux[, "fleet"], max)
gone <- outer(seq_len(as.integer(arguments[2])), pmax(ends, ends[1]), function(peel, end) end - peel + 1)
peels <- retro(base, year = gone, ncores = 1, silent = TRUE)
writeLines(format(c(mohn(peels)[1:2], mohn(peels, lag = max(ends) - ends[1])[3])), "rho.txt")
without <- leaveout(base, ncores = 1, silent = TRUE)
years <- as.character(base$data$years)
write.csv(sapply(without, function(fit) ssbtable(fit)[, 1][years]), "without.csv", row.names = FALSE)
