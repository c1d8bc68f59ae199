# Descriptive statistics, tables and regressions by R survey, under many designs of the shipped data.
# tests/survey_models/designs.py builds the same frames and designs.
suppressMessages(library(survey))
plain <- function(x) list(estimate = unname(coef(x)), se = unname(unlist(c(SE(x)))))
joint <- function(x) list(estimate = unname(coef(x)), cov = unname(as.matrix(vcov(x))))

quantiles <- function(design, rows, q) {
  counted <- if (is.null(design$uncalibrated)) design else design$uncalibrated
  df <- degf(counted[rows & !is.na(design$variables$y), ])
  unname(svyquantile(~y, design[rows, ], q, na.rm = TRUE, df = df)$y)
}
test <- function(design) {
  found <- svychisq(~ g + h, design)
  unname(c(found$statistic, found$parameter, found$p.value))
}
regression <- function(formula, family, design) {
  design$variables$g <- NULL  # it would hide a variable of svyglm's own
  fit <- do.call(svyglm, list(formula, design, family = family, epsilon = 1e-13, maxit = 100))
  p <- function(...) unname(coef(summary(fit, ...))[, 4])
  c(joint(fit), list(p = p(df.resid = degf(design)), default_p = p()))
}
battery <- function(design) {
  list(
    df = degf(design),
    mean = plain(svymean(~y, design, na.rm = TRUE)),
    deff = unname(deff(svymean(~y, design, na.rm = TRUE, deff = "replace"))),
    several = joint(svymean(~ b + x + g, design)),
    totals = joint(svytotal(~ b + x + g, design)),
    by = plain(svyby(~y, ~h, design, svymean, na.rm = TRUE)),
    totals_by = plain(svyby(~y, ~h, design, svytotal, na.rm = TRUE)),
    shares_by = plain(svyby(~g, ~h, design, svymean)),
    subset = plain(svymean(~x, subset(design, b == 1))),
    ratio = plain(svyratio(~y, ~x, design, na.rm = TRUE)),
    ratio_by = plain(svyby(~b, ~h, design, svyratio, denominator = ~x)),
    quantiles = quantiles(design, !is.na(design$variables$h), c(0.25, 0.5)),
    median_of_subset = quantiles(design, as.integer(design$variables$h) == 1, 0.5),
    cells = plain(svymean(~ interaction(h, g), design)),
    test = test(design),
    gaussian = regression(y ~ x + h, gaussian(), design),
    binomial = regression(b ~ x + h, quasibinomial(), design),
    poisson = regression(y ~ b + h, quasipoisson(), design)
  )
}
make <- function(data, ...) svydesign(data = data, nest = TRUE, ...)
jackknife <- function(design) suppressWarnings(as.svrepdesign(design, "JKn", mse = TRUE))
calibrations <- function(name, design, formula, totals, bounds) {
  fit <- function(...) {
    found <- calibrate(
      design, formula, unname(totals), epsilon = 1e-12, maxit = 200, compress = FALSE, ...
    )
    # Recalibration raises the rank of replicate weights, but adds no PSUs. Keep the design's df.
    if (inherits(design, "svyrep.design")) found[c("degf", "uncalibrated")] <- list(degf(design), design)
    found
  }
  found <- list(
    linear = fit(), raking = fit(calfun = "raking"), `linear bounded` = fit(bounds = bounds),
    `raking bounded` = fit(calfun = "raking", bounds = bounds)
  )
  setNames(found, paste(name, names(found)))
}

people <- read.csv("datasets/nhanes2.csv")
people <- transform(
  people, y = zinc, x = 1 + seq_along(race) %% 7 + highbp * (seq_along(race) %% 3), b = highbp,
  g = factor(race), h = factor(seq_along(race) %% 5 < 2 + highbp), r = factor(region)
)
nhanes <- make(people, ids = ~psuid, strata = ~stratid, weights = ~finalwgt)
known <- 1.2e8 * c(1, 0.25, 0.3, 0.25, 4.45)

body <- read.csv("datasets/nhanes2_brr.csv")
body <- transform(
  body, y = weight, x = height, b = 1 * (weight > 75), g = cut(weight, c(0, 60, 80, 300)),
  h = factor(seq_along(weight) %% 5 < 2)
)

counties <- read.csv("datasets/midwest.csv")
counties <- transform(
  counties, y = percbelowpoverty, x = perchsd, b = 1 * (percollege > 17), h = factor(inmetro),
  g = cut(percbelowpoverty, c(0, 9, 14, 100)), row = ave(inmetro, state, FUN = seq_along) - 1,
  in_state = ave(inmetro, state, FUN = length)
)
# Runs of eight counties stand in for clusters. All of Wisconsin's are taken.
counties$run <- counties$row %/% 8
counties$runs <- ave(counties$run, counties$state, FUN = max) + 1
counties$in_run <- ave(counties$run, counties$state, counties$run, FUN = length)
stratified <- make(counties[counties$row %% 3 == 1, ], ids = ~1, strata = ~state, fpc = ~in_state)
staged <- counties[(counties$run %% 2 == 0 | counties$state == "WI") & counties$row %% 8 < 4, ]
stages <- make(staged, ids = ~ run + row, strata = ~state, fpc = ~ runs + in_run)
sums <- colSums(model.matrix(~ h + percollege, counties))

designs <- c(
  list(
    nhanes = nhanes, `nhanes jackknife` = jackknife(nhanes),
    `nhanes post-stratified` = postStratify(
      nhanes, ~r, data.frame(r = 1:4, Freq = 1.2e8 * c(0.2, 0.25, 0.3, 0.25))
    ),
    brr = svrepdesign(
      data = body, weights = ~finalwgt, repweights = "brr_", type = "BRR", mse = TRUE
    ),
    midwest = stratified, `midwest jackknife` = jackknife(stratified), `midwest stages` = stages
  ),
  calibrations("nhanes", nhanes, ~ r + x, known, c(0.87, 1.25)),
  calibrations("nhanes jackknife", jackknife(nhanes), ~ r + x, known, c(0.87, 1.25))[c(1, 4)],
  calibrations("midwest stages", stages, ~ h + percollege, sums, c(0.85, 1.1))[c(1, 3)],
  calibrations("midwest jackknife", jackknife(stratified), ~ h + percollege, sums, c(0.5, 2))[2]
)
out <- lapply(designs, function(design) {
  c(suppressWarnings(battery(design)), list(weights = head(unname(weights(design, "sampling")), 20)))
})
out$version <- as.character(packageVersion("survey"))

json <- function(x) {
  if (is.character(x)) return(paste0('"', x, '"'))
  if (is.list(x)) {
    return(paste0("{", paste0('"', names(x), '":', sapply(x, json), collapse = ","), "}"))
  }
  items <- if (is.matrix(x)) apply(x, 1, json) else sprintf("%.12g", x)
  if (length(x) == 1) items else paste0("[", paste(items, collapse = ","), "]")
}
writeLines(json(out), "tests/reference/survey_stats.json")
