# Writes weighted_direct.json: synthetic records, and R survey's estimates by area from them.
#   cd tests/reference && Rscript weighted_direct.R
suppressPackageStartupMessages(library(survey))
set.seed(1)
n <- 160
records <- data.frame(
  area = sample(c("a", "b", "c", "d"), n, TRUE, c(0.4, 0.3, 0.2, 0.1)),
  stratum = sample(4, n, TRUE),
  cluster = sample(4, n, TRUE),  # The same labels recur in each stratum.
  weight = round(exp(rnorm(n, 4, 0.6)), 1)
)
records$outcome <- rbinom(n, 1, plogis(records$cluster / 2 - records$weight / 50))
records$outcome[sample(n, 15)] <- NA
records$outcome[records$stratum == 1 & records$cluster == 2] <- NA
records$lonely <- ifelse(records$stratum == 4 & records$cluster == 4, 5, records$stratum)

options(survey.lonely.psu = "adjust")
by_area <- function(ids, strata) {
  design <- svydesign(ids = ids, strata = strata, weights = ~weight, data = records, nest = TRUE)
  table <- svyby(~outcome, ~area, design, svymean, na.rm = TRUE)
  list(estimate = unname(coef(table)), se = unname(SE(table)))
}
tables <- list(
  small = rbind(c(9, 7, 3, 6, 2), c(1, 3, 7, 4, 8)),
  rare = rbind(c(140, 147, 148, 131, 150), c(12, 5, 4, 21, 2)),
  large = rbind(c(800, 820, 835, 828, 850), c(200, 180, 165, 172, 150))
)
tests <- lapply(tables, function(table) list(
  table = table,
  chi_squared_p = chisq.test(table)$p.value,
  fisher_p = fisher.test(table, workspace = 2e7)$p.value
))
jsonlite::write_json(list(
  survey = as.character(packageVersion("survey")),
  records = as.list(records),
  designs = list(
    weights = by_area(~1, NULL),
    strata = by_area(~1, ~stratum),
    clusters = by_area(~cluster, NULL),
    both = by_area(~cluster, ~stratum),
    lonely = by_area(~cluster, ~lonely)
  ),
  tests = tests
), "weighted_direct.json", digits = NA, na = "null", auto_unbox = TRUE)
