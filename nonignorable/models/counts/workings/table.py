"""What every model of counts takes from its table."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from nonignorable.common.errors import DataError, listing
from nonignorable.data import access
from nonignorable.data.columns import label_list
from nonignorable.data.counts import Counts
from nonignorable.models.base import ONE_AREA, coordinate

CELLS = ("positive", "negative", "missing")


def cells(counts: Counts) -> np.ndarray:
    """Each area's respondents by answer (positive and negative, if yes/no), and nonrespondents."""
    if counts.categories is not None:
        return np.column_stack([counts.answers, counts.sampled - counts.responded])
    negative, missing = counts.responded - counts.positive, counts.sampled - counts.responded
    return np.column_stack([counts.positive, negative, missing])


def one_period(counts: Counts, model: object) -> Counts:
    """Refuse a table of several periods, and drop the period from a table of one."""
    if counts.period is None:
        return counts
    if counts.period.nunique() > 1:
        raise DataError(
            f"{type(model).__name__} fits one period, but the table has "
            f"{listing(counts.period.unique())}. Keep one period's rows."
        )
    return access.without_roles(counts, "period")


def table_notes(counts: Counts) -> list[str]:
    """What cannot be learned from this table, whatever the model."""
    notes = [ONE_AREA] * int((counts.sampled > 0).sum() <= 1)
    if (counts.responded == counts.sampled).all():
        notes.append("Everyone responded, so nothing can be learned about nonrespondents.")
    for which, what in (
        (counts.sampled == 0, "Nobody was sampled"),
        ((counts.sampled > 0) & (counts.responded == 0), "Nobody responded"),
    ):
        if which.any():
            names = label_list(counts.index[which])
            notes.append(f"{what} in {names}: the estimates there are the model's predictions.")
    return notes


def unused_follow_up(counts: Counts, model: object) -> list[str]:
    """The note for a model that does not learn from a follow-up, if the table has one."""
    note = (
        f"{type(model).__name__} does not learn from the follow-up: its answers are only counted "
        "as known in p_sample and p_population."
    )
    return [note] * bool(np.any(counts.followed_up))


def blank_table(design: Any) -> Any:
    """A table to simulate into: `design` itself, or areas with these sample sizes."""
    if not isinstance(design, list | tuple | range | np.ndarray):
        return design
    areas = np.arange(1, len(design) + 1)
    table = {"area": areas, "sampled": design, "responded": 0, "positive": 0}
    return Counts(table, keep_total=True)


def model_of(counts: Counts) -> pm.Model:
    """A PyMC model that holds the table."""
    coords: dict[str, Any] = {"area": coordinate(counts.areas), "cell": CELLS}
    if counts.categories is not None:
        coords["category"], last = coordinate(counts.categories), "missing"
        names = [str(label) for label in counts.categories]
        while last in names:
            last = f"({last})"
        coords["cell"] = [*names, last]
    with pm.Model(coords=coords) as model:
        pm.Data("sampled", counts.sampled, dims="area")
        pm.Data("observed_counts", cells(counts), dims=("area", "cell"))
    return model


def observe_cells(positive: Any, negative: Any, missing: Any) -> None:
    """Declare the trinomial likelihood, in which the nonrespondents' outcomes are summed out."""
    observe_answers(pt.stack([positive, negative], axis=-1), missing)


def observe_answers(answers: Any, missing: Any) -> None:
    """Declare the multinomial likelihood of giving each answer, or none."""
    model, chances = pm.modelcontext(None), pt.concatenate([answers, missing[:, None]], axis=1)
    observed = model["observed_counts"]
    pm.Multinomial("counts", model["sampled"], chances, observed=observed, dims=("area", "cell"))


def observe_marginal(parameters: list[Any], signature: str, logp: Any, random: Any) -> None:
    """Declare the likelihood with the areas summed out.

    It is ``logp(table, *parameters)``, and ``random(sampled, *parameters, rng)`` draws a table.
    """
    model = pm.modelcontext(None)
    pm.CustomDist(
        "counts",
        model["sampled"],
        *parameters,
        np.zeros(len(model.coords["cell"])),  # Only tells PyMC how many cells an area has.
        logp=lambda table, sampled, *given: logp(table, *given[:-1]),
        random=lambda *given, rng, size: random(*given[:-1], rng),
        signature=f"(),{signature},(c)->(c)",
        dtype="int64",
        observed=model["observed_counts"],
        dims=("area", "cell"),
    )
