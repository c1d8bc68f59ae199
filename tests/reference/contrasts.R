# svycontrast's delta method on NHANES II. Run from the repository's root.
library(survey)
data <- read.csv("datasets/nhanes2.csv")
design <- svydesign(~psuid, strata = ~stratid, weights = ~finalwgt, data = data, nest = TRUE)
figures <- function(x) list(params = unname(coef(x)), cov = unname(as.matrix(vcov(x))))
shares <- svyby(~highbp, ~race, design, svymean, covmat = TRUE)
slopes <- svyglm(zinc ~ highbp + diabetes, design)
found <- list(
  shares = figures(svycontrast(shares, list(
    change = quote(`2` / `1` - 1),
    odds = quote(`2` / (1 - `2`) / (`1` / (1 - `1`))),
    log = quote(log(`3`) - sqrt(`1`))
  ))),
  slopes = figures(svycontrast(slopes, list(
    ratio = quote(highbp / diabetes), share = quote(exp(diabetes / `(Intercept)`))
  ))),
  versions = list(R = R.version.string, survey = as.character(packageVersion("survey")))
)
jsonlite::write_json(found, "tests/reference/contrasts.json", digits = NA, auto_unbox = TRUE)
