"""The figures in docs/maps.md. Both parts read real data from the folder NONIGNORABLE_DATA.

python benchmarks/maps.py totals    benchmarking, where the truth is known
python benchmarks/maps.py page      the size of a report with maps of the US counties
"""

import os
import re
import sys
import tempfile
import warnings
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd

import nonignorable as ni


def totals(folder: Path) -> None:
    """Turnout among all of a panel, from those who stayed in it and from the true overall share."""
    counts = ni.read_counts(folder / "cces2016_turnout.csv")
    voters = counts.covariates["true_positive"]
    truth, total = voters / counts.sampled, voters.sum() / counts.sampled.sum()
    fits = {name: ni.fit(name.lower(), counts, seed=1) for name in ("Ignorable", "Shift")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ni.EstimateWarning)  # Ignorable is far from the total.
        for name, fit in list(fits.items()):
            fits[f"{name}, benchmarked"] = ni.benchmark(fit, total, var="p_sample")
    for name, fit in fits.items():
        table = fit.summary("p_sample")
        error = np.sqrt(((table["mean"] - truth) ** 2).mean())
        width = (table["upper"] - table["lower"]).mean()
        held = truth.between(table["lower"] - 1e-12, table["upper"] + 1e-12).sum()
        print(f"{name}: error {100 * error:.2f}, width {100 * width:.1f}, {held} of {len(table)}")


def page(folder: Path) -> None:
    """Synthetic counts on real outlines. A page's size does not depend on the number of draws."""
    shapes = geopandas.read_file(folder / "us_counties.geojson")
    rng = np.random.default_rng(1)
    responded = rng.binomial(40, 0.7, len(shapes))
    positive = rng.binomial(responded, rng.beta(6, 14, len(shapes)))
    table = {"area": shapes["fips"], "sampled": 40, "responded": responded, "positive": positive}
    with tempfile.TemporaryDirectory() as place:
        done = ni.report(
            ni.Counts(pd.DataFrame(table)),
            Path(place) / "page.html",
            boundaries=shapes,
            area="fips",
            models=["ignorable"],
            draws=100,
            chains=2,
            seed=1,
        )
        text = done.path.read_text(encoding="utf-8")
    maps = re.findall(r'id="figure-map\w*">\s*<img src="([^"]+)', text)
    print(
        f"Page: {len(text) / 1e6:.1f} MB. Its {len(maps)} maps: {len(''.join(maps)) / 1e6:.1f} MB."
    )


if __name__ == "__main__":
    parts = {"totals": totals, "page": page}
    if not (os.environ.get("NONIGNORABLE_DATA") and sys.argv[1:] and {*sys.argv[1:]} <= {*parts}):
        sys.exit(__doc__)
    for part in sys.argv[1:]:
        parts[part](Path(os.environ["NONIGNORABLE_DATA"]))
