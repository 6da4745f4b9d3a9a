"""The pattern-mixture model: nonrespondents' log odds are the respondents' plus a shift."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import expit

from nonignorable.data import access
from nonignorable.data.counts import Counts
from nonignorable.data.formula import check_formula
from nonignorable.models.base import (
    BY_AREA,
    CollapsibleModel,
    Fitting,
    Simulation,
    Values,
    coordinate,
)
from nonignorable.models.counts.table import CELLS, cells, one_period, table_notes
from nonignorable.models.parts import shift_inputs as inputs
from nonignorable.models.parts.anchored import Average, hierarchy
from nonignorable.models.parts.finite import draw_unseen
from nonignorable.models.parts.shift_inputs import Covariates
from nonignorable.models.parts.shift_simulation import random_cells, simulate
from nonignorable.models.priors import Prior, Priors, checked_values, draw_prior
from nonignorable.numerics import op
from nonignorable.numerics.logit_normal import logit_normal, logit_normal_draws

_MOST_METROPOLIS_COVARIATES = 5


@dataclass(frozen=True)
class Shift(CollapsibleModel):
    """Nonrespondents' log odds are shifted from the respondents', by a stated or learned amount.

    In each area, with x its covariates::

        respondent_log_odds ~ Normal(intercept + x @ coefficients, area_sd)
        nonrespondent_log_odds ~ Normal(respondent_log_odds + shift, deviation_sd)
        response_log_odds ~ Normal(response_intercept, response_sd)
        responded ~ Binomial(sampled, response_rate)
        positive ~ Binomial(responded, expit(respondent_log_odds))
        followed_up_positive ~ Binomial(followed_up, expit(nonrespondent_log_odds))
        p = response_rate * expit(respondent_log_odds)
            + (1 - response_rate) * expit(nonrespondent_log_odds)

    Nonrespondents' log odds differ from respondents' by about the same amount in every area.
    Only a follow-up or `overall` can inform that amount; ``fit.notes`` says whether one did.
    An area with nobody sampled is predicted from its covariates.

    Parameters
    ----------
    formula
        Area covariates for the respondents' log odds, such as ``"income + region"``. Columns are
        centred and, unless they are 0/1, scaled to sd 1. ``slopes`` undoes the scaling.
    shift
        The mean and sd of the shift's normal prior; ``(0, 1)`` by default. A negative shift says
        that nonrespondents are less often positive. A number, or an sd of 0, states it exactly.
    overall
        A known overall proportion and its sd. It is taken as a measurement of the mean of p,
        weighted by population if the table has one, and otherwise by sample size.
    priors
        By default the intercepts are Normal(0, 2.5), ``coefficients`` Normal(0, 1), ``area_sd``
        and ``response_sd`` HalfNormal(1), and ``deviation_sd`` HalfNormal(0.3).

    Examples
    --------
    >>> import nonignorable as ni
    >>> fit = ni.fit(ni.models.Shift(shift=(0.5, 0.25)), ni.datasets.ncs(), seed=1)
    >>> print(fit.summary().loc["UCL", "mean"].round(2))
    0.23
    """

    formula: str = "1"
    shift: tuple[float, float] | float | None = None
    overall: tuple[float, float] | None = None

    name = "shift"
    assumption = (
        "Nonrespondents' log odds differ from respondents' by about the same amount in every area."
    )

    _uninformed = ("shift", "deviation_sd")

    def __post_init__(self) -> None:
        shift, priors = inputs.settled_shift(self.shift, self.priors or {})
        if not check_formula(self.formula) and isinstance(self.priors, Priors):
            priors.pop("coefficients", None)
        object.__setattr__(self, "shift", shift)
        object.__setattr__(self, "priors", priors)
        object.__setattr__(self, "overall", inputs.checked_overall(self.overall))
        super().__post_init__()

    @property
    def _stated(self) -> float | None:
        """The shift, if it is given exactly."""
        return self.shift[0] if isinstance(self.shift, tuple) and self.shift[1] == 0 else None

    def default_priors(self) -> dict[str, Prior]:
        mean, sd = self.shift if isinstance(self.shift, tuple) else (0, 1)
        priors = {
            "intercept": Prior("Normal", mu=0, sigma=2.5),
            "coefficients": Prior("Normal", mu=0, sigma=1),
            "area_sd": Prior("HalfNormal", sigma=1),
            "response_intercept": Prior("Normal", mu=0, sigma=2.5),
            "response_sd": Prior("HalfNormal", sigma=1),
            "shift": Prior("Normal", mu=mean, sigma=sd),
            "deviation_sd": Prior("HalfNormal", sigma=0.3),
        }
        absent = {"coefficients": not check_formula(self.formula), "shift": sd == 0}
        return {name: prior for name, prior in priors.items() if not absent.get(name)}

    def prepare(self, data: Any) -> Counts:
        return one_period(super().prepare(data), self)

    def _begin(self, counts: Counts, x: Covariates) -> pm.Model:
        """A PyMC model holding the data."""
        coords = {"area": coordinate(counts.areas), "cell": CELLS}
        with pm.Model(coords=coords | ({"covariate": x.names} if x.names else {})) as model:
            pm.Data("sampled", counts.sampled, dims="area")
            pm.Data("observed_counts", cells(counts), dims=("area", "cell"))
            if x.names:
                pm.Data("covariates", x.matrix[:, 1:], dims=("area", "covariate"))
                self.priors["coefficients"].variable("coefficients", "covariate")
        return model

    def build(self, data: Any) -> pm.Model:
        counts = self.prepare(data)
        x, priors = Covariates.of(self.formula, counts), self.priors
        with self._begin(counts, x) as model:
            respondents = hierarchy(
                "respondent_log_odds",
                ("intercept", priors["intercept"]),
                (model["covariates"] * model["coefficients"]).sum(axis=1) if x.names else 0.0,
                priors["area_sd"].variable("area_sd"),
                (counts.positive, counts.responded),
                x.matrix,
            )
            response = hierarchy(
                "response_log_odds",
                ("response_intercept", priors["response_intercept"]),
                0.0,
                priors["response_sd"].variable("response_sd"),
                (counts.responded, counts.sampled),
            )
            rate = pm.Deterministic("response_rate", pt.sigmoid(response), dims="area")
            missed = pt.sigmoid(-response)
            positive, negative = rate * pt.sigmoid(respondents), rate * pt.sigmoid(-respondents)
            average = None
            if self.overall:
                inputs.refuse_impossible(self.overall, counts)
                weights = pm.Data("weights", inputs.area_weights(counts), dims="area")
                known = pm.Data("observed_overall", self.overall[0])
                error = pm.Data("overall_sd", self.overall[1])
                average = Average.of(weights * missed, known - (weights * positive).sum(), error)
            found, reached = _follow_up(counts)
            others = hierarchy(
                "nonrespondent_log_odds",
                ("shift", priors["shift"]) if "shift" in priors else pm.Data("shift", self._stated),
                respondents,
                priors["deviation_sd"].variable("deviation_sd"),
                (found, reached),
                average=average,
            )
            p = pm.Deterministic("p", positive + missed * pt.sigmoid(others), dims="area")
            pm.Multinomial(
                "counts",
                model["sampled"],
                pt.stack([positive, negative, missed], axis=-1),
                observed=model["observed_counts"],
                dims=("area", "cell"),
            )
            if reached.any():
                pm.Binomial(
                    "followed_up_positive",
                    pm.Data("followed_up", reached, dims="area"),
                    logit_p=others,
                    observed=pm.Data("observed_follow_up", found, dims="area"),
                    dims="area",
                )
            if self.overall:
                pm.Normal("overall", (weights * p).sum(), error, observed=known)
        return model

    def _sources(self, counts: Counts) -> list[str]:
        """What can inform the shift."""
        reached = _follow_up(counts)[1].sum()
        sources = [f"the follow-up of {reached:,} nonrespondents"] if reached else []
        return sources + ["the known overall proportion"] * bool(self.overall)

    def _fitting(self, data: Any) -> Fitting:
        few = len(Covariates.of(self.formula, data).names) <= _MOST_METROPOLIS_COVARIATES
        n, r, x = (values.sum() for values in (data.sampled, data.responded, data.positive))
        odds = np.log([(x + 0.5) / (r - x + 0.5), (r + 0.5) / (n - r + 0.5)])
        return Fitting(
            sampler="metropolis" if few and not self._sources(data) else "nuts",
            # The posterior has a steep wall where no nonrespondents could produce `overall`.
            nuts={"target_accept": 0.995 if self.overall else 0.95},
            collapses=not self._sources(data),
            nuts_collapses=False,
            uninformed=self._uninformed,
            start={"intercept": odds[0], "response_intercept": odds[1], "area_sd": 0.5},
        )

    def collapsed(self, data: Any, *, precise: bool = False) -> pm.Model:
        counts = self.prepare(data)
        if sources := self._sources(counts):
            raise ValueError(f"The areas cannot be summed out with {sources[0]}. Use build.")
        x = Covariates.of(self.formula, counts)
        with self._begin(counts, x) as model:
            for name, prior in self.priors.items():
                if name in self._uninformed:
                    pm.Data(name, 0.0)  # A place for a fixed value. The likelihood ignores it.
                elif name != "coefficients":
                    prior.variable(name)
            slopes = [model["coefficients"]] if x.names else []
            odds = pt.exp(pt.concatenate([model["intercept"][None], *slopes]))
            outcome = pt.concatenate([odds, model["area_sd"][None]])
            response = pt.stack([pt.exp(model["response_intercept"]), model["response_sd"]])
            design = pm.Data("design", x.matrix, dims=("area", "term"))

            def logp(
                table: Any, sampled: Any, design: Any, outcome: Any, response: Any, _: Any
            ) -> Any:
                responded = (table[:, 0] + table[:, 1])[:, None]
                first = pt.concatenate([design[:, 1:], table[:, :1], responded], axis=1)
                second = pt.concatenate([responded, sampled[:, None]], axis=1)
                answers = op.differenced(logit_normal, outcome.ravel(), first, precise)
                return answers + op.differenced(logit_normal, response.ravel(), second, precise)

            pm.CustomDist(
                "counts",
                *(model["sampled"], design, outcome, response),
                np.zeros(len(CELLS)),  # Only tells PyMC how many cells an area has.
                logp=logp,
                random=random_cells,
                signature="(),(j),(k),(l),(c)->(c)",
                dtype="int64",
                observed=model["observed_counts"],
                dims=("area", "cell"),
            )
        return model

    def _without(self, data: Any, area: int) -> Counts:
        # The area must keep its weight in the known overall proportion.
        if self.overall and data.population is None:
            data = access.with_counts(data, population=data.sampled)
        return super()._without(data, area)

    def _binomials(self, counts: Counts, posterior: xr.Dataset) -> list[tuple[Any, Any]]:
        """The kernels' arguments for the respondents' outcomes, and for responding."""
        x = Covariates.of(self.formula, counts)
        size = posterior.sizes["chain"] * posterior.sizes["draw"]

        def shapes(means: list[str], sd: str) -> np.ndarray:
            odds = [np.exp(posterior[name].values.reshape(size, -1)) for name in means]
            return np.column_stack([*odds, posterior[sd].values.ravel()])

        outcome = shapes(["intercept", *["coefficients"] * bool(x.names)], "area_sd")
        response = shapes(["response_intercept"], "response_sd")
        return [
            (outcome, np.column_stack([x.matrix[:, 1:], counts.positive, counts.responded])),
            (response, np.column_stack([counts.responded, counts.sampled])),
        ]

    def log_likelihood(self, data: Any, posterior: xr.Dataset) -> xr.DataArray:
        total = 0.0
        for shapes, table in self._binomials(data, posterior):
            distinct, back = np.unique(shapes, axis=0, return_inverse=True)
            total = total + op.evaluate(logit_normal, distinct, table, False)[back]
        return xr.DataArray(
            np.reshape(total, (posterior.sizes["chain"], -1, len(data))), dims=BY_AREA
        )

    def restore(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        size = (posterior.sizes["chain"], posterior.sizes["draw"])
        respondents, response = (
            op.draw(logit_normal_draws, *arguments, rng).reshape(*size, -1)
            for arguments in self._binomials(data, posterior)
        )
        drawn = {
            name: (BY_AREA[:2], draw_prior(self.priors[name], rng, size[0] * size[1]).reshape(size))
            for name in self._uninformed
            if name in self.priors and name not in posterior
        }
        values = {str(name): v.values for name, v in posterior.assign(drawn).data_vars.items()}
        areas = self._complete(values, respondents, response, rng)
        return xr.Dataset(drawn | {name: (BY_AREA, draws) for name, draws in areas.items()})

    def _complete(
        self, values: Values, respondents: Any, response: Any, rng: Any
    ) -> dict[str, Any]:
        """Draw the nonrespondents' log odds from their prior, and work out what follows."""
        shift = np.asarray(values.get("shift", self._stated))[..., None]
        others = rng.normal(respondents + shift, values["deviation_sd"][..., None])
        rate = expit(response)
        return {
            "respondent_log_odds": respondents,
            "response_log_odds": response,
            "nonrespondent_log_odds": others,
            "response_rate": rate,
            "p": rate * expit(respondents) + (1 - rate) * expit(others),
        }

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        others = expit(posterior["nonrespondent_log_odds"].values)
        derived = draw_unseen(data, posterior["p"].values, others, rng)
        if self._stated is not None:
            derived["shift"] = (BY_AREA[:2], np.full(others.shape[:2], self._stated))
        if "coefficients" in self.priors:
            slopes = posterior["coefficients"] / Covariates.of(self.formula, data).scales
            derived["slopes"] = slopes.variable
        return derived

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        draws, sources = posterior["shift"].values, " and ".join(self._sources(data))
        if np.ptp(draws) == 0:
            note = f"The shift was assumed to be exactly {draws.flat[0]:g}, not learned from data."
        elif not sources:
            note = (
                f"The shift was only assumed, as {self.priors['shift']!r}: respondents cannot "
                "inform it. A follow-up of nonrespondents or a known overall proportion can."
            )
        else:
            low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975])
            before = draw_prior(self.priors["shift"], np.random.default_rng(0), 4000)
            found = f"{middle:.2f} (95% interval {low:.2f} to {high:.2f})"
            note = f"The shift was learned from {sources}: {found}."
            # At this ratio of widths, the prior and the data carry equal weight.
            if high - low > np.ptp(np.quantile(before, [0.025, 0.975])) / np.sqrt(2):
                note = (
                    f"The shift, {found}, is still mostly assumed, as {self.priors['shift']!r}: "
                    f"little could be learned from {sources}."
                )
        return [note, *table_notes(data)]

    def simulate(
        self, design: Any, *, hyperparameters: Values | None = None, seed: Any = None
    ) -> Simulation:
        """Draw synthetic counts, and any hyperparameters not given.

        `design` is a list of sample sizes, or a table whose areas, sizes and covariates are to be
        kept. Its follow-up is repeated as far as there are nonrespondents. With `overall`, the
        truth is drawn from the prior given that measurement.
        """
        return simulate(self, design, checked_values(self.default_priors(), hyperparameters), seed)


def _follow_up(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    """The positives found in each area's follow-up, and its size."""
    nobody = np.zeros_like(counts.sampled)
    if counts.followed_up is None or counts.followed_up_positive is None:
        return nobody, nobody
    return counts.followed_up_positive, counts.followed_up
