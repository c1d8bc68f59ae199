# FIML regressions by lavaan. ten_forms.csv is simulated here; the NHANES data are masked by row.
suppressMessages(library(lavaan))
set.seed(1)
sigma <- as.matrix(read.csv("datasets/big_five.csv", row.names = 1))
x <- matrix(rnorm(5000), 1000) %*% chol(sigma)
y <- x %*% c(0.3, 0, 0, 0.3, 0) + rnorm(1000, sd = sqrt(1.248602))
forms <- combn(5, 2)
for (i in 1:1000) x[i, -forms[, (i - 1) %% 10 + 1]] <- NA
ten <- round(data.frame(x, y = y), 3)
write.csv(ten, "tests/reference/ten_forms.csv", row.names = FALSE, na = "")

nhanes <- read.csv("datasets/nhanes_selfreport.csv")[1:1500, ]
row <- seq_len(1500) - 1
factor_data <- with(nhanes, data.frame(
  bmi, middle = as.numeric(age >= 40 & age < 60), old = as.numeric(age >= 60), female, poverty_ratio
))
factor_data[row %% 3 == 0, c("middle", "old")] <- NA
factor_data$poverty_ratio[row %% 3 == 1] <- NA
outcome_data <- nhanes
outcome_data$bmi[row %% 4 != 0] <- NA
outcome_data$age[row %% 5 == 1] <- NA
outcome_data$self_weight_lb[row %% 7 == 2] <- NA

run <- function(data, outcome, predictors, auxiliary = NULL, null = predictors[1]) {
  fit <- function(terms, ...) {
    model <- paste(outcome, "~", paste(terms, collapse = " + "))
    # Regressing the auxiliary on everything else keeps the model saturated.
    if (!is.null(auxiliary)) {
      model <- c(model, paste(auxiliary, "~", paste(c(outcome, predictors), collapse = " + ")))
    }
    suppressWarnings(sem(model, data, missing = "fiml", fixed.x = FALSE, ...))
  }
  column <- function(fitted, name) {
    table <- parameterEstimates(fitted)
    own <- table[table$lhs == outcome, ]
    scale <- own$op == "~~" & own$rhs == outcome
    c(own[own$op == "~1", name], own[own$op == "~", name], own[scale, name])
  }
  observed <- fit(predictors, information = "observed")
  restricted <- fit(ifelse(predictors == null, paste0("0*", null), predictors))
  list(
    estimates = column(observed, "est"),
    observed = column(observed, "se"),
    expected = column(fit(predictors, information = "expected"), "se"),
    sandwich = column(fit(predictors, se = "robust.huber.white"), "se"),
    loglike = as.numeric(logLik(observed)),
    restricted_loglike = as.numeric(logLik(restricted)),
    rsquared = unname(lavInspect(observed, "r2")[outcome])
  )
}

jsonlite::write_json(list(
  version = as.character(packageVersion("lavaan")),
  ten_forms = run(ten, "y", paste0("x", 1:5)),
  factor = run(factor_data, "bmi", c("middle", "old", "female", "poverty_ratio")),
  auxiliary = run(outcome_data, "bmi", c("age", "female"), "self_weight_lb")
), "tests/reference/lavaan.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
