"""Writes loo_draws.csv: Stasny's log likelihood for each domain of the crime survey, by draw."""

from pathlib import Path

import nonignorable as ni

fit = ni.fit("stasny", ni.datasets.ncs(), seed=1, draws=300)
draws = fit.idata["log_likelihood"]["counts"].to_series().unstack("area", sort=False)
draws.to_csv(Path(__file__).with_suffix(".csv"), float_format="%.3f")
