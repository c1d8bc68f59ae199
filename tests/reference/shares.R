# Korn and Graubard's intervals for shares in NHANES II. Run from the repository's root.
library(survey)
data <- read.csv("datasets/nhanes2.csv")
design <- svydesign(~psuid, strata = ~stratid, weights = ~finalwgt, data = data, nest = TRUE)
limits <- confint(svyciprop(~highbp, design, method = "beta"))
writeLines(sprintf('{"highbp": [%.12f, %.12f]}', limits[1], limits[2]), "tests/reference/shares.json")
