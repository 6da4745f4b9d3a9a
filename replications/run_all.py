"""Run the five replications, cheapest first, on installed and synthetic data."""

import choi_nandram_kim
import nandram_choi_expansion
import nandram_choi_quantiles
import omar_augustin
import pandas as pd
import rao_shimizu
from common import command, parser
from record import tallies

PAPERS = (
    rao_shimizu,
    omar_augustin,
    nandram_choi_expansion,
    choi_nandram_kim,
    nandram_choi_quantiles,
)


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    given = parser(__doc__).parse_args(arguments)
    shared = ["--out", str(given.out), "--seed", str(given.seed), *["--quick"] * given.quick]
    records = {paper.__name__: paper.main(shared) for paper in PAPERS}
    whole = pd.concat(records, names=["paper"]).reset_index("paper")
    whole = whole.reset_index(drop=True)
    whole.to_csv(given.out / "record.csv", index=False, float_format="%.6g")
    print(tallies(whole, "paper").to_string())
    return whole


if __name__ == "__main__":
    command(main)
