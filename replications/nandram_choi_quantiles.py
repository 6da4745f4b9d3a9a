"""Nandram and Choi (2006), "Robust Bayesian predictive inference for the finite population quantile
of a small area": Tables 1 to 3.

The NHANES III records with their counties are not public, so by default this runs on synthetic
children, and judges nothing. Real records and their population are taken together:

    --data        county, age, race (black, other), sex (female, male), bmi, weight
    --population  county, age, race, sex, N
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import Replication, as_text, command, effective_draws, normal_errors, parser
from record import Computed

import nonignorable as ni

PAPER_DRAWS = 1000
SUMMARIES = ["mean", "sd", "lower", "upper"]
AGE_GROUPS = ["2-4", "5-9", "10-14", "15-19"]
CODES = {"race": ["black", "other"], "sex": ["female", "male"], "age": range(2, 20)}
# Section 3 crosses race by sex with each spline term, for twelve coefficients. Section 4 has six.
CROSSED = "(hinge(age, 8) + hinge(age, 13)) * race * sex"
OUTCOME = "hinge(age, 8) + hinge(age, 13) + race * sex"
# The printed sds of all four slopes are near 0.03, as they would not be for years and 0/1 codes.
RESPONSE = "scale(age) + scale(1 * (race == 'other')) * scale(1 * (sex == 'male'))"
TERMS = ["intercept", "age", "race", "sex", "race_sex"]

NO_RECORDS = "The records are not public. The stand-in is synthetic; give --data and --population."
OWN_CHAIN = "This describes the paper's own Markov chain, and not the posterior."
CODING = "The paper does not give its covariates' coding; ours are standardised."
APPENDICES = "The priors of models 1 and 2, the rank estimator and the use of weights are ours."


def robust(weight_on_nine: float = 0.5, **options: Any) -> Any:
    prior = [
        weight_on_nine if df == 9 else (1 - weight_on_nine) / 5 for df in (3, 6, 9, 12, 25, 50)
    ]
    return ni.models.RobustPropensity(
        OUTCOME, RESPONSE, "log", recipe="paper", df_prior=tuple(prior), **options
    )


def models() -> dict[int, Any]:
    return {
        1: ni.models.SplineSelection(CROSSED, transform="log", weighted=False),
        2: ni.models.SplineSelection(CROSSED, transform="log"),
        3: robust(weighted=False, link="logistic"),
        4: robust(weighted=False),
        5: robust(),
    }


def read(path: Path, columns: list[str]) -> pd.DataFrame:
    frame = pd.read_csv(path, dtype={"county": str})
    if absent := [name for name in ["county", *CODES, *columns] if name not in frame]:
        raise ni.DataError(f"{path} needs the columns {', '.join(absent)}.")
    for name, codes in CODES.items():
        if len(strays := frame.loc[~frame[name].isin(codes), name]):
            raise ni.DataError(f"In {path}, {name} is {strays.iloc[0]}, not one of {list(codes)}.")
    return frame.assign(age_group=pd.Categorical.from_codes(frame["age"] // 5, AGE_GROUPS))


def coefficients(fits: dict[Any, Any], printed: pd.DataFrame) -> Computed:
    """Table 1 or 2. The printed numerical standard errors tell what its draws were worth."""
    values, errors = {}, {}
    worth = np.minimum((printed["sd"] / printed["nse"]) ** 2, PAPER_DRAWS)
    for key, fit in fits.items():
        table = fit.summary("response_coefficient")[SUMMARIES]
        values[key] = table = table.set_axis([f"{key} {term}" for term in TERMS])
        errors[key] = normal_errors(table["sd"], worth[table.index], effective_draws(fit))
    return Computed(pd.concat(values.values()), pd.concat(errors.values()))


def spread(table_1: pd.DataFrame) -> float:
    """The most that any coefficient's mean varies over the prior weights."""
    means = table_1["mean"].groupby(table_1.index.str.split().str[1])
    return (means.max() - means.min()).max()


def percentiles(
    run: Replication, fits: dict[int, Any], cells: Any, county: str, synthetic: bool
) -> Computed:
    """Table 3. As in the paper's models, white stands for all who are not black."""
    values, errors = {}, {}
    for number, fit in fits.items():
        table = ni.predict_quantiles(
            fit, cells, [0.85, 0.95], by=["race", "sex", "age_group"], count="N", draws=PAPER_DRAWS
        )
        table = table[
            (table["area"] == county) & (table["race"] == "other") & (table["sex"] == "male")
        ]
        figure = ni.plots.percentiles(table.drop(columns=["area", "race", "sex"]), sort=False)
        run.figure(f"percentiles_model_{number}", figure, synthetic)
        values[number] = table.set_index(["age_group", "prob"])[SUMMARIES]
        draws = min(effective_draws(fit), PAPER_DRAWS)
        errors[number] = normal_errors(values[number]["sd"], PAPER_DRAWS, draws)
    return Computed(pd.concat(values, names=["model"]), pd.concat(errors, names=["model"]))


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    options = parser(__doc__)
    options.add_argument("--data", type=Path, help="the real records, as CSV")
    options.add_argument("--population", type=Path, help="the real population's cells, as CSV")
    options.add_argument("--county", default="11", help="in real data, the county of Table 3")
    options.add_argument("--counties", type=int, default=12, help="synthetic; the paper has 35")
    given = options.parse_args(arguments)
    if (given.data is None) != (given.population is None):
        options.error("give --data and --population together")
    run, synthetic = Replication("nandram_choi_quantiles", given), given.data is None
    if synthetic:
        size = {"areas": given.counties, "sampled": 194 * given.counties}  # 6,791 in 35.
        children = ni.studies.synthetic_children(run.seed, **size)
        units, cells, county = children.data, children.population, children.data.areas[:11][-1]
    else:
        records, cells = read(given.data, ["bmi", "weight"]), read(given.population, ["N"])
        units = ni.Units(records, area="county", outcome="bmi", weight="weight")
        county = given.county
        if county not in set(cells["county"]):
            raise ni.DataError(f"The population has no county {county!r}. Name one with --county.")

    fits = {number: run.fit(f"Model {number}", model, units) for number, model in models().items()}
    weights = {0.5: fits[4]}
    for weight in () if synthetic and run.quick else (0.3, 0.7, 0.9):
        # Table 1 is about response alone, so the outcome may take the cheaper regression.
        model = robust(weight, weighted=False, regression="least-squares")
        weights[weight] = run.fit(f"Model 4 at {weight}", model, units)
    printed, seen = run.record.printed, units.responded
    sizes = {"sampled": len(seen), "respondents": seen.sum(), "nonrespondents": (~seen).sum()}
    tables = {
        "table_1": coefficients(dict(sorted(weights.items())), printed("table_1")),
        "table_2": coefficients({number: fits[number] for number in (3, 4, 5)}, printed("table_2")),
        "table_3": percentiles(run, fits, cells, county, synthetic),
        "text": Computed(as_text(sizes | {"counties": len(units.areas)})),
    }
    notes = {"table_1": CODING, "table_2": CODING, "table_3": APPENDICES, "text": ""}
    for name, computed in tables.items():
        run.table(name, computed.values, synthetic)
        run.record.cannot(name, OWN_CHAIN, columns=["nse"])
        if not synthetic:
            run.record.compare(name, computed, note=notes[name])
        run.record.cannot(name, NO_RECORDS, computed.values)

    if len(weights) > 1:
        ours, theirs = spread(tables["table_1"].values), spread(printed("table_1"))
        run.findings.append(
            f"The prior weight on 9 degrees of freedom moves a coefficient by up to {ours:.3f}"
            f"{' on the synthetic data' * synthetic}, and by up to {theirs:.3f} in the paper."
        )
    return run.finish()


if __name__ == "__main__":
    command(main)
