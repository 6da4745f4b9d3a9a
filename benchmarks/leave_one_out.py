"""Leave-one-out on the crime survey table, beside values found independently by refitting.

Run ``python benchmarks/leave_one_out.py``. It takes about half a minute.
"""

import numpy as np

import nonignorable as ni

SEEDS = range(1, 6)
REFERENCE = {
    "ignorable": ([-9.14, -8.36, -9.20, -8.19, -9.81, -5.28, -4.60, -7.43, -9.10, -8.40], -79.50),
    "stasny": ([-9.30, -8.43, -9.43, -8.32, -9.19, -5.41, -4.69, -8.38, -9.09, -8.46], -80.68),
}


def main() -> None:
    print("model      seed    elpd  error in total  worst in a domain  refits  diagnostics")
    for name, (by_domain, total) in REFERENCE.items():
        for seed in SEEDS:
            score = ni.loo(ni.fit(name, ni.datasets.ncs(), seed=seed))
            worst = np.abs(score.pointwise["elpd"] - by_domain).max()
            verdict = "passed" if score.diagnostics_ok else "FAILED"
            print(
                f"{name:10} {seed:4} {score.elpd:7.2f} {score.elpd - total:15.2f} {worst:18.2f} "
                f"{score.pointwise['refitted'].sum():7}  {verdict}"
            )


if __name__ == "__main__":
    main()
