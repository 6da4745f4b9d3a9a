"""What a default report costs: `python benchmarks/report_cost.py [AREAS]`.

With a number of areas the counts are synthetic, and otherwise they are the crime survey's.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import nonignorable as ni


def synthetic(areas: int) -> ni.Counts:
    """Areas of about 40 sampled, with a fifth missing."""
    rng = np.random.default_rng(0)
    sampled = np.ceil(rng.lognormal(3.7, 1, areas)).astype(int)
    responded = rng.binomial(sampled, rng.beta(16, 4, areas))
    positive = rng.binomial(responded, rng.beta(8, 24, areas))
    names = [f"synthetic-{at}" for at in range(areas)]
    return ni.Counts(
        {"area": names, "sampled": sampled, "responded": responded, "positive": positive}
    )


if __name__ == "__main__":
    counts = synthetic(int(sys.argv[1])) if sys.argv[1:] else ni.datasets.ncs()
    with tempfile.TemporaryDirectory() as folder:
        done = ni.report(counts, Path(folder) / "report.html", seed=1, cores=1)
        size = done.path.stat().st_size
    print(f"{counts!r}\n{done!r}\n{time.process_time():.0f} CPU seconds, {size / 1e6:.1f} MB")
