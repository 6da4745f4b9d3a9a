# Writes loo_values.csv from loo_draws.csv, with R's loo 2.5.1. Run it in this folder.
library(loo)

draws <- read.csv("loo_draws.csv")
log_lik <- as.matrix(draws[, -(1:2)])
by_loo <- loo(log_lik, r_eff = relative_eff(exp(log_lik), chain_id = draws$chain + 1))
by_waic <- waic(log_lik)

values <- data.frame(
  by_loo$pointwise[, c("elpd_loo", "p_loo")],
  by_waic$pointwise[, c("elpd_waic", "p_waic")],
  pareto_k = by_loo$diagnostics$pareto_k,
  row.names = colnames(log_lik)
)
totals <- rbind(by_loo$estimates, by_waic$estimates)[names(values)[1:4], ]
values["total", 1:4] <- totals[, "Estimate"]
values["se", 1:4] <- totals[, "SE"]
write.csv(round(values, 8), "loo_values.csv", quote = FALSE, na = "")
