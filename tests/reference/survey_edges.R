# R survey on rows without weight, and where its conventions differ from ours.
# tests/sampling/test_against_r.py builds the same frames and designs.
suppressMessages(library(survey))
plain <- function(x) list(estimate = unname(coef(x)), se = unname(c(SE(x))))
make <- function(data) {
  svydesign(~psuid, strata = ~stratid, weights = ~finalwgt, nest = TRUE, data = data)
}
people <- read.csv("datasets/nhanes2.csv")

# Every 150th row has no full weight, and keeps its replicate weights.
body <- read.csv("datasets/nhanes2_brr.csv")
body$finalwgt[seq_len(nrow(body)) %% 150 == 1] <- 0
body$tall <- body$height > 170
halves <- svrepdesign(data = body, weights = ~finalwgt, repweights = "brr_", type = "BRR", mse = TRUE)
weightless <- list(
  mean = plain(svymean(~weight, halves)), total = plain(svytotal(~weight, halves)),
  by = plain(svyby(~weight, ~tall, halves, svymean)),
  ratio = plain(svyratio(~weight, ~height, halves)),
  median = unname(svyquantile(~weight, halves, 0.5)$weight[1:3]),
  regression = plain(suppressWarnings(svyglm(weight ~ height, halves)))
)

idle <- make(transform(people, finalwgt = finalwgt * !(stratid <= 3 & psuid == 2)))
term <- regTermTest(svyglm(zinc ~ factor(region), make(people)), ~ factor(region))
gaps <- transform(people, race = ifelse(stratid <= 8 & psuid == 2, NA, race))
table <- svychisq(~ race + highbp, make(gaps))
options(survey.lonely.psu = "adjust")
lonely <- make(people[!(people$stratid %in% c(1, 5) & people$psuid == 2), ])

out <- list(
  weightless = weightless,
  idle = c(plain(svymean(~highbp, idle)), df = degf(idle)),
  term = list(statistic = c(term$Ftest), df = c(term$df, term$ddf), p = c(term$p)),
  table = list(
    statistic = unname(table$statistic), df = unname(table$parameter), p = unname(table$p.value)
  ),
  lonely = list(total = plain(svytotal(~highbp, lonely)), mean = plain(svymean(~highbp, lonely))),
  version = as.character(packageVersion("survey"))
)
json <- function(x) {
  if (is.character(x)) return(paste0('"', x, '"'))
  if (is.list(x)) return(paste0("{", paste0('"', names(x), '":', sapply(x, json), collapse = ","), "}"))
  items <- sprintf("%.12g", x)
  if (length(x) == 1) items else paste0("[", paste(items, collapse = ","), "]")
}
writeLines(json(out), "tests/reference/survey_edges.json")
