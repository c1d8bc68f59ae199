# Pooling by mice, with the completed data sets that it pooled. The data are simulated.
suppressMessages(library(mice))
set.seed(2)
data <- data.frame(x1 = rnorm(60), x2 = rnorm(60))
data$y <- 1 + 0.5 * data$x1 + rnorm(60)
data <- round(data, 2)
data$x1[1:20] <- NA
data$x2[21:35] <- NA
imputed <- mice(data, m = 6, printFlag = FALSE)
write.csv(complete(imputed, "long"), "tests/reference/mice_completed.csv", row.names = FALSE)
fits <- with(imputed, lm(y ~ x1 + x2))
pooled <- pool(fits)
d1 <- D1(fits, with(imputed, lm(y ~ 1)))$result
jsonlite::write_json(list(
  version = as.character(packageVersion("mice")),
  params = pooled$pooled$estimate, variance = pooled$pooled$t, df = pooled$pooled$df,
  fmi = pooled$pooled$fmi, d1 = list(statistic = d1[1], df = d1[3], pvalue = d1[4])
), "tests/reference/mice.json", digits = 14, auto_unbox = TRUE, pretty = TRUE)
