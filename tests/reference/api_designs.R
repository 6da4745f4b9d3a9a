# Writes api_designs.json: what R's survey gives on the samples of its `api` data.
# Of the samples it keeps only the design and the row numbers in the population of schools.
#   cd tests/reference && Rscript api_designs.R
suppressPackageStartupMessages(library(survey))
data(api)
set.seed(1)
options(survey.lonely.psu = "adjust")
apiclus2$pair <- (match(apiclus2$dnum, unique(apiclus2$dnum)) + 1) %/% 2

results <- function(design) {
  design <- update(design, award = as.numeric(awards == "Yes"))
  lapply(c(api00 = "api00", awards = "award", enroll = "enroll"), function(name) {
    formula <- reformulate(name)
    all <- svymean(formula, design, na.rm = TRUE)
    by_type <- svyby(formula, ~stype, design, svymean, na.rm = TRUE)
    list(
      estimate = unname(c(coef(all), coef(by_type))),
      se = unname(c(SE(all), SE(by_type))),
      interval = c(confint(all, df = degf(design)))
    )
  })
}

samples <- list(
  srs = with(apisrs, list(snum = snum, weight = pw, fpc1 = fpc)),
  strat = with(apistrat, list(snum = snum, weight = pw, fpc1 = fpc)),
  clus1 = with(apiclus1, list(snum = snum, weight = pw, fpc1 = fpc)),
  clus2 = with(apiclus2, list(snum = snum, weight = pw, fpc1 = fpc1, fpc2 = c(fpc2), pair = pair))
)
samples <- lapply(samples, function(s) c(list(row = match(s$snum, apipop$snum) - 1), s[-1]))

case <- function(sample, design, ...) {
  list(sample = sample, roles = list(...), df = degf(design), results = results(design))
}
# Replicates multiply the weights of whole districts, so one factor for each district is kept.
replicated <- function(sample, design, ...) {
  factors <- weights(design, "analysis") / weights(design, "sampling")
  first <- !duplicated(design$variables$dnum)
  c(case(sample, design, ...), list(factors = unname(factors[first, ]), mse = design$mse))
}

clus1 <- svydesign(~dnum, weights = ~pw, data = apiclus1)
paired <- svydesign(~dnum, strata = ~pair, weights = ~pw, data = apiclus2)
signs <- 2 * hadamard(15) - 1
successive <- 1 + (signs[1:15, ] - signs[2:16, ]) / 2^1.5
successive <- successive[match(apiclus1$dnum, unique(apiclus1$dnum)), ] * apiclus1$pw

cases <- list(
  simple = case("srs", svydesign(~1, weights = ~pw, fpc = ~fpc, data = apisrs), fpc = "fpc1"),
  stratified = case(
    "strat", svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = apistrat),
    stratum = "type", fpc = "fpc1"
  ),
  clustered = case("clus1", clus1, cluster = "district"),
  clustered_fpc = case(
    "clus1", svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1),
    cluster = "district", fpc = "fpc1"
  ),
  two_stage = case(
    "clus2", svydesign(~ dnum + snum, weights = ~pw, fpc = ~ fpc1 + fpc2, data = apiclus2),
    cluster = "district", fpc = c("fpc1", "fpc2")
  ),
  paired = case("clus2", paired, stratum = "pair", cluster = "district"),
  jk1 = replicated("clus1", as.svrepdesign(clus1, "JK1"), replicate_method = "jk1"),
  jk1_mse = replicated("clus1", as.svrepdesign(clus1, "JK1", mse = TRUE), replicate_method = "jk1"),
  jkn = replicated(
    "clus2", as.svrepdesign(paired, "JKn"), replicate_method = "jkn", replicate_scale = 0.5
  ),
  brr = replicated("clus2", as.svrepdesign(paired, "BRR"), replicate_method = "brr"),
  fay = replicated(
    "clus2", as.svrepdesign(paired, "Fay", fay.rho = 0.3), replicate_method = "fay", fay = 0.3
  ),
  bootstrap = replicated(
    "clus1", as.svrepdesign(clus1, "subbootstrap", replicates = 50), replicate_method = "bootstrap"
  ),
  successive = replicated(
    "clus1",
    svrepdesign(
      data = apiclus1, weights = ~pw, repweights = successive, type = "successive-difference",
      mse = TRUE
    ),
    replicate_method = "successive"
  )
)
jsonlite::write_json(
  list(survey = as.character(packageVersion("survey")), samples = samples, cases = cases),
  "api_designs.json", digits = NA, auto_unbox = TRUE
)
