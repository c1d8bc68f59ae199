# Design-based estimates by R survey, on the shipped data.
suppressMessages(library(survey))
both <- function(x) list(estimate = unname(coef(x)), cov = unname(as.matrix(vcov(x))))
by_domain <- function(formula, domains, design, f = svymean) {
  found <- svyby(formula, domains, design, f)
  list(estimate = unname(coef(found)), se = unname(SE(found)))
}
out <- list(version = as.character(packageVersion("survey")))

# Every seventh county, as a simple random sample.
counties <- read.csv("datasets/midwest.csv")
sample <- counties[seq(1, 437, by = 7), ]
sample$N <- 437
formula <- ~ perchsd + percollege + state
calibrated <- calibrate(
  svydesign(~1, fpc = ~N, data = sample), formula, colSums(model.matrix(formula, counties))
)
sample_design <- update(calibrated, a = 1 - inmetro, b = inmetro)
shares <- svytotal(~ I(percbelowpoverty * a) + I(percbelowpoverty * b) + a + b, sample_design)
names(shares) <- c("ya", "yb", "a", "b")
out$srs <- list(
  mean = both(svymean(~percbelowpoverty, calibrated)),
  weights = unname(weights(calibrated)),
  domains = both(svycontrast(shares, list(quote(ya / a), quote(yb / b)))),
  totals = by_domain(~percbelowpoverty, ~inmetro, calibrated, svytotal)
)

people <- read.csv("datasets/nhanes2.csv")
people$psus <- 4 + people$stratid %% 5
make <- function(data, ...) {
  svydesign(~psuid, strata = ~stratid, weights = ~finalwgt, nest = TRUE, data = data, ...)
}
design <- make(people)
known <- c(1.2e8, 1.2e8 * c(0.25, 0.3, 0.25))
greg <- function(d) calibrate(d, ~ factor(region), unname(known), compress = FALSE)
jackknife <- as.svrepdesign(design, "JKn", mse = TRUE)
out$nhanes2 <- list(
  mean = both(svymean(~highbp, design)),
  deff = unname(deff(svymean(~highbp, design, deff = "replace"))),
  total = both(svytotal(~highbp, design)),
  missing = both(svymean(~zinc, design, na.rm = TRUE)),
  subset = both(svymean(~highbp, subset(design, race == 3))),
  domains = by_domain(~highbp, ~race, design),
  fpc = both(svymean(~highbp, make(people, fpc = ~psus))),
  greg = both(svymean(~highbp, greg(design))),
  greg_domains = by_domain(~highbp, ~race, greg(design)),
  jackknife = both(svymean(~highbp, jackknife)),
  jackknife_total = both(svytotal(~highbp, jackknife)),
  jackknife_greg = both(svymean(~highbp, greg(jackknife))),
  regression = both(svyglm(zinc ~ highbp + diabetes, design)),
  jackknife_regression = both(svyglm(zinc ~ highbp + diabetes, jackknife))
)
lonely <- people[!(people$stratid %in% c(1, 5) & people$psuid == 2), ]
for (rule in c("adjust", "certainty")) {
  options(survey.lonely.psu = rule)
  out$nhanes2[[rule]] <- both(svymean(~highbp, make(lonely)))
}

body <- read.csv("datasets/nhanes2_brr.csv")
halves <- as.matrix(body[, paste0("brr_", 1:32)])
fay_weights <- 0.7 * halves + 0.3 * body$finalwgt
supplied <- function(weights, ..., mse = TRUE) {
  svrepdesign(data = body, weights = ~finalwgt, repweights = weights, mse = mse, ...)
}
brr <- supplied(halves, type = "BRR")
mean_of <- function(d) both(svymean(~weight, d))
out$supplied <- list(
  brr = mean_of(brr),
  centred = mean_of(supplied(halves, type = "BRR", mse = FALSE)),
  fay = mean_of(supplied(fay_weights, type = "Fay", rho = 0.3)),
  bootstrap = mean_of(supplied(halves, type = "bootstrap")),
  sdr = mean_of(supplied(fay_weights, type = "successive-difference")),
  jackknife = mean_of(supplied(fay_weights, type = "JK1", scale = 31 / 32)),
  df = degf(brr)
)

# Estimators written from scratch, for withReplicates. Values are hidden by row number.
row <- seq_len(nrow(body)) - 1
body$x <- row %% 7 / 3
double_sampling <- function(w, data) {
  seen <- row %% 4 == 0
  chance <- ifelse(body$height > 170, 0.3, 0.2)
  second <- lm.wfit(cbind(1, body$x, body$height)[seen, ], body$weight[seen], (w / chance)[seen])
  guess <- cbind(1, body$x, body$height) %*% second$coefficients
  lm.wfit(cbind(1, body$x), drop(guess), w)$coefficients
}
fiml <- function(w, data) {
  values <- cbind(body$height, body$x, body$weight)
  gaps <- list(which(row %% 3 == 0), which(row %% 3 == 1 & row %% 2 == 0))
  mu <- colMeans(values)
  sigma <- diag(diag(cov(values)))
  for (step in 1:200) { # EM
    extra <- matrix(0, 3, 3)
    for (j in 1:2) {
      b <- solve(sigma[-j, -j], sigma[-j, j])
      values[gaps[[j]], j] <- mu[j] + sweep(values[gaps[[j]], -j], 2, mu[-j]) %*% b
      extra[j, j] <- sum(w[gaps[[j]]]) * (sigma[j, j] - sum(b * sigma[-j, j]))
    }
    moments <- cov.wt(values, w / sum(w), method = "ML")
    mu <- moments$center
    sigma <- moments$cov + extra / sum(w)
  }
  b <- solve(sigma[1:2, 1:2], sigma[1:2, 3])
  c(mu[3] - sum(b * mu[1:2]), b)
}
out$double_sampling <- both(withReplicates(brr, double_sampling))
out$fiml <- both(withReplicates(brr, fiml))

jsonlite::write_json(out, "tests/reference/survey.json", digits = NA, auto_unbox = TRUE)
