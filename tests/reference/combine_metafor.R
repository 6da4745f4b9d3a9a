# Reference values for combine_surveys. From the repository's root:
#   Rscript tests/reference/combine_metafor.R
suppressMessages(library(metafor))
table <- read.csv("nonignorable/data/tables/hospitals.csv")
rows <- list()
for (outcome in c("ami", "mds")) for (hospital in 1:3) for (scale in c("proportion", "logit")) {
  d <- table[table$hospital == hospital, ]
  p <- d[[outcome]] / d$sampled
  v <- (1 - d$sampled / d$discharges) * p * (1 - p) / (d$sampled - 1)
  y <- if (scale == "logit") qlogis(p) else p
  if (scale == "logit") v <- v / (p * (1 - p))^2
  line <- rma(y, v, mods = ~ I(d$year - 1986), method = "FE")
  reml <- rma(y, v, method = "REML", control = list(threshold = 1e-14, maxiter = 10000, stepadj = 0.5))
  rows[[length(rows) + 1]] <- list(
    outcome = outcome, hospital = hospital, scale = scale,
    trend = line$beta[1], trend_se = line$se[1], slope = line$beta[2],
    reml = reml$tau2, mean = reml$beta[1], mean_se = reml$se, blup = blup(reml)$pred[10],
    uss = rma(y, v, method = "HE")$tau2,
    anova = rma(y, v, weights = d$sampled, method = "GENQ")$tau2
  )
}
made <- list(metafor = as.character(packageVersion("metafor")), rows = rows)
jsonlite::write_json(made, "tests/reference/combine_metafor.json", auto_unbox = TRUE, digits = 12, pretty = TRUE)
