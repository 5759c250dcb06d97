# Times a hierarchical regression of bayesm on the tables that panels.py writes.
arguments <- commandArgs(trailingOnly = TRUE)
likelihood <- arguments[1]
mcmc <- list(R = as.integer(arguments[2]), keep = 1, nprint = 0)
precision <- as.numeric(arguments[3])

rows <- read.csv("rows.csv")
design <- as.matrix(read.csv("design.csv"))
units <- lapply(split(rows, rows$unit), function(own) {
  list(y = own$outcome, X = as.matrix(subset(own, select = -c(unit, outcome))))
})
size <- ncol(units[[1]]$X)

set.seed(0)
if (likelihood == "normal") {
  prior <- list(ncomp = 1, Amu = matrix(precision))
  seconds <- system.time(fit <- bayesm::rhierLinearMixture(list(regdata = units), prior, mcmc))
  draws <- t(sapply(fit$nmix$compdraw, function(components) {
    c(components[[1]]$mu, diag(solve(tcrossprod(components[[1]]$rooti))))
  }))
  draws <- cbind(draws, rowMeans(sqrt(fit$taudraw)))
} else {
  prior <- list(Adelta = precision * diag(ncol(design)))
  data <- list(regdata = units, Z = design)
  seconds <- system.time(fit <- bayesm::rhierNegbinRw(data, prior, mcmc))
  means <- fit$Deltadraw[, seq(1, by = ncol(design), length.out = size)]
  draws <- cbind(means, fit$Vbetadraw[, which(diag(size) == 1)], fit$alphadraw)
}
write.csv(draws, "draws.csv", row.names = FALSE)
writeLines(format(seconds[["elapsed"]]), "seconds.txt")
