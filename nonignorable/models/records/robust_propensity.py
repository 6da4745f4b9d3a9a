"""Imputation within propensity cells, and prediction by ranks and kernel densities."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from nonignorable.common.arguments import finite_numbers
from nonignorable.common.errors import unknown
from nonignorable.data.columns import label_list
from nonignorable.data.units import Units
from nonignorable.models.base import Fitting, Simulation, Values
from nonignorable.models.priors import Prior
from nonignorable.models.records.continuous import links, marginal, ops, recipes, regression
from nonignorable.models.records.continuous.records import Layout, Records
from nonignorable.models.records.continuous.response import Pilot
from nonignorable.models.records.unit_model import Draws, ErrorSource, UnitModel
from nonignorable.numerics import op

_CHOICES = {
    "link": ("t", "logistic"),
    "regression": ("rank", "least-squares"),
    "recipe": ("hierarchical", "paper"),
}
_PAPER_DF = {3: 0.1, 6: 0.1, 9: 0.5, 12: 0.1, 25: 0.1, 50: 0.1}


class _Setup:
    """Under link r the prior's standardised coefficients are ``shift[r] + stretch[r] * z``."""

    def __init__(self, layout: Layout, model: "RobustPropensity") -> None:
        self.layout, self.pilot = layout, Pilot(layout.records)
        mixed = model.link == "t"
        self.links = links.Links(model.df if mixed else None, self.pilot.log_odds)
        self.cells = links.cells(layout.records, self.pilot.used)
        self.link_prior = np.array(model.df_prior if mixed else [1.0])
        self.link_prior /= self.link_prior.sum()
        # The paper inflates the covariance 100 times, but that of a separated fit is wide already.
        self.width = np.full(len(layout.response_basis), 2.0 if self.pilot.separated else 10.0)
        moved = np.outer(self.links.stretch - 1, self.pilot.estimate)
        moved[:, 0] += self.links.offset
        self.shift = np.linalg.solve(self.pilot.root, moved.T).T
        kind = recipes.Paper if model.recipe == "paper" else recipes.Hierarchical
        self.recipe = kind(layout, model.cells, model.regression == "rank")


@dataclass(frozen=True)
class RobustPropensity(UnitModel):
    """A robust model of response, imputation within its cells, and rank regression by area.

    For unit j of area i, with T the distribution function of Student's t::

        responded[i, j] ~ Bernoulli(T((u[i, j] @ beta + nu[i]) / 1.6, df))
        nu[i] ~ Normal(0, sqrt(response_variance))

    One `df` serves all the data, and is summed out. For each draw, the propensity scores are cut
    into cells; nonrespondents are imputed from a kernel density of their cell's respondents; each
    area gets a rank regression; and a kernel density of its residuals describes the units that
    were not sampled.

    Outcomes are assumed to be missing at random: given its area and covariates, whether a unit
    responds has nothing to do with its outcome.

    Parameters
    ----------
    outcome, response
        Right-hand sides of formulas. ``hinge(age, 8)`` is a linear spline term with a knot at 8.
    transform
        None, ``"log"``, a Box-Cox power, or ``"box-cox"`` to estimate the power.
    varying
        The terms of `outcome` that vary by area, as a formula. By default, all of them.
    weighted
        Whether to use the data's survey weights, if they have any. With the t links, this is the
        paper's model 5 with weights, and its model 4 without.
    link
        ``"t"`` for the mixture, or ``"logistic"`` for the paper's model 3.
    df, df_prior
        The degrees of freedom in the mixture, and their prior probabilities. The defaults are the
        paper's; other degrees of freedom are equally likely unless `df_prior` is given.
    cells
        The number of propensity cells.
    regression
        ``"rank"`` or ``"least-squares"``.
    recipe
        ``"hierarchical"`` imputes residuals, lets areas borrow coefficients and residuals from each
        other, and carries their uncertainty. ``"paper"`` imputes the outcomes themselves and takes
        each area's own fit as exact, so its intervals are too narrow.
    priors
        `response_variance` has the paper's prior. `residual_sd` and `area_sd` belong to the
        hierarchical recipe, and are in residual sds of the pooled fit.

    References
    ----------
    Nandram and Choi (2006), "Robust Bayesian predictive inference for the finite population
    quantile of a small area", section 4. The rank estimator and the use of weights are ours.

    Examples
    --------
    >>> import nonignorable as ni
    >>> children = ni.studies.synthetic_children(areas=8, sampled=800, seed=1)
    >>> model = ni.models.RobustPropensity("hinge(age, 8) + sex", "age", transform="log")
    >>> fit = ni.fit(model, children.data, seed=1)
    >>> print(fit.summary("df_probability")["mean"].sum().round(6))
    1.0
    """

    _: KW_ONLY
    link: str = "t"
    df: tuple[float, ...] = tuple(_PAPER_DF)
    df_prior: tuple[float, ...] | None = None
    cells: int = 5
    regression: str = "rank"
    recipe: str = "hierarchical"

    name = "robust-propensity"
    assumption = (
        "Outcomes are missing at random: given area and covariates, those who did not respond are "
        "like those who did."
    )

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(unknown(name, getattr(self, name), choices))
        if not isinstance(self.cells, int | np.integer) or not 1 <= self.cells <= 1000:
            raise ValueError(f"cells must be a whole number from 1 to 1000, not {self.cells!r}.")
        if self.recipe == "paper" and self.varying is not None:
            raise ValueError("The paper's recipe fits every term by area, so leave out varying.")
        df = tuple(finite_numbers("df", self.df).tolist())
        if len(set(df)) < len(df) or not all(1 <= value <= 200 for value in df):
            raise ValueError(f"df must be different numbers from 1 to 200, not {self.df!r}.")
        paper = set(df) == set(_PAPER_DF)
        usual = [_PAPER_DF[int(value)] if paper else 1 / len(df) for value in df]
        given = usual if self.df_prior is None else self.df_prior
        prior = tuple(finite_numbers("df_prior", given).tolist())
        if len(prior) != len(df) or min(prior) <= 0:
            raise ValueError(f"df_prior needs a positive probability for each of {df}: {prior}.")
        object.__setattr__(self, "df", df)
        object.__setattr__(self, "df_prior", prior)
        super().__post_init__()

    def _fitting(self, data: Any) -> Fitting:
        return Fitting(sampler=self.default_sampler, nuts={"tune": 500, "thin": 2})

    def default_priors(self) -> dict[str, Prior]:
        own = {"response_variance": Prior("UniformShrinkage")}
        return own if self.recipe == "paper" else own | regression.PRIORS

    def _arrange(self, layout: Layout) -> _Setup:
        return _Setup(layout, self)

    def build(self, data: Any) -> pm.Model:
        units = self.prepare(data)
        setup = self._setup(units)
        with self._begin(units) as model:
            model.add_coord("link", np.arange(len(setup.link_prior)))
            variance = self.priors["response_variance"].variable("response_variance")
            z, beta, nu = setup.pilot.declare(setup.width, pt.sqrt(variance), centred=True)

            # Each link has the priors at its own values, where those above are at the common ones.
            stretch = pm.Data("stretch", setup.links.stretch, dims="link")
            own = pm.Data("shift", setup.shift) + stretch[:, None] * z
            log_prior = pm.Data("link_prior", np.log(setup.link_prior), dims="link")
            log_prior += ((z**2 - own**2) / (2 * model["response_width"] ** 2)).sum(axis=1)
            log_prior += pm.logp(variance, stretch**2 * variance) - pm.logp(variance, variance)
            log_prior += (z.shape[0] + 2) * pt.log(stretch)

            parameters = [
                pm.Deterministic("response_basis_coefficient", beta, dims="response_basis"),
                pm.Deterministic("response_effect", nu, dims="area"),
                pm.Deterministic("link_log_prior", log_prior, dims="link"),
            ]
            held = [*ops.held("cells", setup.cells), pm.Data("table", setup.links.table)]
            pm.Potential("responses", op.total(links.mixture, parameters, held))
            if self.recipe == "hierarchical":
                setup.recipe.regression.declare(self.priors)
        return model

    def _draw(
        self, setup: _Setup, weight: np.ndarray | None, draws: Draws, rng: np.random.Generator
    ) -> Draws:
        records = setup.layout.records
        beta, nu = draws["response_basis_coefficient"], draws["response_effect"]
        rows = zip(beta, nu, draws["link_log_prior"], strict=True)
        shares = np.array([links.mixture(*row, *setup.cells, setup.links.table)[3] for row in rows])
        link = (rng.random((len(beta), 1)) > shares.cumsum(axis=1)[:, :-1]).sum(axis=1)
        # Every link rises with the predictor, which therefore orders units as their scores do.
        scores = (beta @ setup.cells.u.T)[:, records.u_row] + nu[:, records.area]
        chance = np.array([setup.links.chance(*pair) for pair in zip(link, scores, strict=True)])
        stretch = setup.links.stretch[link]
        own = stretch[:, None] * beta
        own[:, 0] += setup.links.offset[link]
        part = setup.recipe.draw(scores, weight, draws, rng) | {
            "response_coefficient": own,
            "response_sd": stretch * np.sqrt(draws["response_variance"]),
            "response_rate": records.area_means(np.where(records.responded.all(), 1.0, chance)),
        }
        if self.link == "t":
            part |= {"degrees_of_freedom": np.array(self.df)[link], "df_probability": shares}
        return part

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        found = super().derive(data, posterior, rng)
        return found.assign_coords(df=list(self.df)) if self.link == "t" else found

    def _errors(self, units: Units, draws: Draws) -> ErrorSource:
        return self._setup(units).recipe.errors(self._weight(units), draws)

    def _scores(self) -> str:
        return "who responded in each area, and not of the outcomes"

    def _area_likelihoods(self, setup: _Setup, records: Records, draws: Draws) -> np.ndarray | None:
        if not setup.pilot.used.any():
            return None
        cells, table = links.cells(records, np.ones(len(records.y), dtype=bool)), setup.links.table
        beta, sd = draws["response_basis_coefficient"], np.sqrt(draws["response_variance"])
        link = np.zeros(len(sd), dtype=int)
        if self.link == "t":
            link = np.argmax(draws["degrees_of_freedom"][:, None] == self.df, axis=1)

        def terms(rows: slice, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            each = zip(beta[rows], sd[rows, None] * points[..., 0], link[rows], strict=True)
            found = np.array([links.one_link(*row, *cells, table) for row in each])
            return found[:, 0], (sd[rows, None] * found[:, 1])[..., None]

        known = setup.pilot.rough_information(records, np.ones((len(records.y), 1)))
        return marginal.integrate(
            terms, lambda rows: sd[rows, None, None, None] ** 2 * known, (len(sd), records.areas), 1
        )

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        setup, notes = self._setup(data), super().notes(data, posterior)
        if setup.pilot.separated and setup.pilot.used.any():
            notes.append(
                f"In {self.response!r}, some kind of unit always responded or never did, so the "
                "coefficients' prior is centred on a stabilised logistic regression."
            )
        if self.recipe == "hierarchical":
            return notes if setup.recipe.regression.unit else [*notes, regression.PERFECT_FIT]
        notes.append(
            "The paper's recipe takes each area's regression as exact, so its intervals are too "
            "narrow."
        )
        if setup.recipe.small.any():
            names = label_list(data.areas[setup.recipe.small])
            notes.append(
                f"There are too few units for a regression in {names}, so the regression of all "
                "respondents stands in."
            )
        return notes

    def simulate(
        self, design: Any, *, hyperparameters: Values | None = None, seed: Any = None
    ) -> Simulation:
        """Draw synthetic responses and normal outcomes, and any hyperparameters not given.

        `design` is a table of units. It keeps its areas and covariates, and lends the scales and
        the coefficients of its pooled regressions.
        """
        rng, units = np.random.default_rng(seed), self.prepare(design)
        setup, values = self._setup(units), self._draw_hyperparameters(hyperparameters, rng)
        layout, records = setup.layout, setup.layout.records
        fitting = regression.Regression(records, records.y, layout.tolerance)
        y, truth = fitting.simulate(layout, {"residual_sd": 1, "area_sd": 0.3, **values}, rng)
        link, sd = (
            rng.choice(len(setup.link_prior), p=setup.link_prior),
            values["response_variance"] ** 0.5,
        )
        nu = sd * rng.standard_normal(records.areas) / setup.links.stretch[link]
        chance = setup.links.chance(link, records.u @ setup.pilot.estimate + nu[records.area])
        return self._simulation(units, y, chance, truth | {"response_sd": np.array([sd])}, rng)
