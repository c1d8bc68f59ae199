# Usage: Rscript peers.R task data.csv. For each line of input it runs the task once, and prints
# the seconds, the estimates and their errors.
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[2])
predictors <- grep("^x", names(data), value = TRUE)
model <- paste("y ~", paste(predictors, collapse = " + "))

tasks <- list(
  lavaan = function() {
    fit <- lavaan::sem(model, data, missing = "fiml", fixed.x = FALSE)
    rows <- c("y~1", paste0("y~", predictors))
    list(lavaan::coef(fit)[rows], sqrt(diag(lavaan::vcov(fit)))[rows])
  },
  mice = function() {
    imputed <- mice::mice(data, m = 50, maxit = 5, method = "pmm", printFlag = FALSE, seed = 1)
    pooled <- mice::pool(with(imputed, lm(as.formula(model))))$pooled
    list(pooled$estimate, sqrt(pooled$t))
  },
  calibrate = function() {
    size <- 100 * nrow(data)
    design <- survey::svydesign(~1, fpc = rep(size, nrow(data)), data = data)
    totals <- c(size, rep(0, length(predictors)))
    found <- survey::svymean(~y, survey::calibrate(design, reformulate(predictors), totals))
    list(coef(found), survey::SE(found))
  },
  replicates = function() {
    design <- survey::svrepdesign(
      data = data, weights = ~w, repweights = "r[0-9]+", type = "Fay", rho = 0.5, mse = TRUE
    )
    found <- survey::svymean(~y, design)
    list(coef(found), survey::SE(found))
  }
)

requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {
  seconds <- system.time(result <- suppressWarnings(tasks[[arguments[1]]]()))[["elapsed"]]
  cat(sprintf("%.17g", c(seconds, unlist(result))), "\n")
  flush(stdout())
}
