"""The workings of `RobustPropensity`: its options, and its arrays for one sample."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from nonignorable.common.arguments import finite_numbers
from nonignorable.common.errors import unknown
from nonignorable.data.units import Units
from nonignorable.models.base import Values
from nonignorable.models.records.continuous import links, marginal, recipes
from nonignorable.models.records.continuous.observed import held
from nonignorable.models.records.continuous.records import Draws, Layout, Records
from nonignorable.models.records.continuous.regression import Regression
from nonignorable.models.records.continuous.response import Pilot
from nonignorable.models.records.continuous.setup import Setup, design_effects
from nonignorable.models.records.continuous.unsampled import Unsampled

PAPER_DF = {3: 0.1, 6: 0.1, 9: 0.5, 12: 0.1, 25: 0.1, 50: 0.1}
_CHOICES = {
    "link": ("t", "logistic"),
    "regression": ("rank", "least-squares"),
    "recipe": ("hierarchical", "paper"),
    "flexible": (True, False),
}


def check_options(model: Any) -> None:
    """Refuse options that cannot work."""
    for name, choices in _CHOICES.items():
        if getattr(model, name) not in choices:
            raise ValueError(unknown(name, getattr(model, name), choices))
    if not isinstance(model.cells, int | np.integer) or not 1 <= model.cells <= 1000:
        raise ValueError(f"cells must be a whole number from 1 to 1000, not {model.cells!r}.")
    if model.recipe == "paper" and model.varying is not None:
        raise ValueError("The paper's recipe fits every term by area, so leave out varying.")


def checked_df(degrees: Sequence[float], chances: Sequence[float] | None) -> tuple[Any, Any]:
    """The degrees of freedom and their prior probabilities, as tuples."""
    df = tuple(finite_numbers("df", degrees).tolist())
    if len(set(df)) < len(df) or not all(1 <= value <= 200 for value in df):
        raise ValueError(f"df must be different numbers from 1 to 200, not {degrees!r}.")
    usual = [PAPER_DF[int(value)] if set(df) == set(PAPER_DF) else 1 / len(df) for value in df]
    prior = tuple(finite_numbers("df_prior", usual if chances is None else chances).tolist())
    if len(prior) != len(df) or min(prior) <= 0:
        raise ValueError(f"df_prior needs a positive probability for each of {df}: {prior}.")
    return df, prior


class Propensity(Setup):
    """The mixture of links, and the recipe that follows it."""

    def __init__(self, units: Units, layout: Layout, model: Any) -> None:
        paper, rank, worth = model.recipe == "paper", model.regression == "rank", 1.0
        if units.cluster is not None and not paper:
            of_outcome, of_response = design_effects(units, layout)
            layout.discount(of_outcome)
            worth = 1 / of_response[layout.records.area]
        super().__init__(units, layout, model.weighted)
        self.pilot = Pilot(layout.records, worth)
        self.links = links.Links(model.df if model.link == "t" else None, self.pilot.log_odds)
        self.cells = links.cells(layout.records, self.pilot.used)
        self.link_prior = np.array(model.df_prior if model.link == "t" else [1.0])
        self.link_prior /= self.link_prior.sum()
        self.coords["link"] = np.arange(len(self.link_prior))
        # The paper inflates the covariance 100 times, but that of a separated fit is wide already.
        self.width = np.full(len(layout.response_basis), 2.0 if self.pilot.separated else 10.0)
        self.recipe: Any = (
            recipes.Paper(layout, model.cells, rank)
            if paper
            else recipes.Hierarchical(layout, model.cells, rank, model.flexible)
        )

    def link_weights(self, beta: Any, variance: Any) -> Any:
        """Each link's log prior probability, corrected for the predictor that the links share.

        A link has the priors at its own values, whereas the model declares them at the common ones.
        """
        pilot, whiten = self.pilot, np.linalg.inv(self.pilot.root) / self.width[:, None]
        moved = np.outer(self.links.stretch - 1, pilot.estimate)
        moved[:, 0] += self.links.offset
        arrays = [self.links.stretch, moved @ whiten.T, whiten, pilot.estimate, self.link_prior]
        stretch, shift, whiten, estimate, prior = held(arrays)
        z = (whiten * (beta - estimate)).sum(axis=1)
        ratio = ((z**2 - (shift + stretch[:, None] * z) ** 2) / 2).sum(axis=1)
        ratio += pm.logp(variance, stretch**2 * variance) - pm.logp(variance, variance)
        return pt.log(prior) + ratio + (z.shape[0] + 2) * pt.log(stretch)

    def draw(self, draws: Draws, rng: np.random.Generator) -> Draws:
        records = self.layout.records
        beta, nu = draws["response_basis_coefficient"], draws["response_effect"]
        rows = zip(beta, nu, draws["link_log_prior"], strict=True)
        shares = np.array([links.mixture(*row, *self.cells, self.links.table)[3] for row in rows])
        link = (rng.random((len(beta), 1)) > shares.cumsum(axis=1)[:, :-1]).sum(axis=1)
        # Every link rises with the predictor, which therefore orders units as their scores do.
        scores = (beta @ self.cells.u.T)[:, records.u_row] + nu[:, records.area]
        chance = np.array([self.links.chance(*pair) for pair in zip(link, scores, strict=True)])
        stretch = self.links.stretch[link]
        own = stretch[:, None] * beta
        own[:, 0] += self.links.offset[link]
        part = self.recipe.draw(scores, self.weight, draws, rng) | {
            "response_coefficient": own,
            "response_sd": stretch * np.sqrt(draws["response_variance"]),
            "response_rate": records.area_means(np.where(records.responded.all(), 1.0, chance)),
        }
        if self.links.degrees:
            part |= {
                "degrees_of_freedom": np.array(self.links.degrees)[link],
                "df_probability": shares,
            }
        return part

    def unsampled(self, draws: Draws) -> Unsampled:
        return self.recipe.unsampled(self.weight, draws)

    def area_likelihoods(self, records: Records, draws: Draws) -> np.ndarray | None:
        if not self.pilot.used.any():
            return None
        cells, table = links.cells(records, np.ones(len(records.y))), self.links.table
        beta, sd = draws["response_basis_coefficient"], np.sqrt(draws["response_variance"])
        link = np.zeros(len(sd), dtype=int)
        if self.links.degrees:
            link = np.argmax(draws["degrees_of_freedom"][:, None] == self.links.degrees, axis=1)

        def terms(rows: slice, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            each = zip(beta[rows], sd[rows, None] * points[..., 0], link[rows], strict=True)
            found = np.array([links.one_link(*row, *cells, table) for row in each])
            return found[:, 0], (sd[rows, None] * found[:, 1])[..., None]

        known = self.pilot.rough_information(records, np.ones((len(records.y), 1)))
        return marginal.integrate(
            terms, lambda rows: sd[rows, None, None, None] ** 2 * known, (len(sd), records.areas), 1
        )

    def simulate(self, values: Values, rng: np.random.Generator) -> tuple[Any, Any, Draws]:
        records, sd = self.layout.records, values["response_variance"] ** 0.5
        regression = Regression(self.layout, records.y)
        y, truth = regression.simulate({"residual_sd": 1, "area_sd": 0.3, **values}, rng)
        link = rng.choice(len(self.link_prior), p=self.link_prior)
        nu = sd * rng.standard_normal(records.areas) / self.links.stretch[link]
        chance = self.links.chance(link, records.u @ self.pilot.estimate + nu[records.area])
        return y, chance, truth | {"response_sd": np.array([sd])}
