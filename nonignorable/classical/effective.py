"""From records with a design to the counts of an equally informative simple random sample."""

from typing import Any

import numpy as np
import pandas as pd

from nonignorable.classical.design_effects import Smoothed, shared_error, smooth
from nonignorable.classical.variance import Means, Pieces
from nonignorable.common.errors import DataError, DataWarning, warn
from nonignorable.data import access, design
from nonignorable.data.categories import FIRST, LATE
from nonignorable.data.counts import Counts, stacked
from nonignorable.data.effective import EXACT, FRACTION, PLAIN, SIZE, EffectiveCounts
from nonignorable.data.units import Units

_USED = {
    "weight": "weights",
    "stratum": "strata",
    "cluster": "clusters",
    "fpc": "finite-population correction",
    "replicates": "replicate weights",
}
_GRAIN = 2.0**-32  # Sums of multiples of this are exact, so parts never exceed their whole.
_MUCH_SHARED = 1.5
_MUCH_SAMPLED = 0.1


def effective_counts(units: Units) -> Counts:
    """The counts that the models of counts take from records with a design.

    Each area's weighted shares of positives, negatives and nonrespondents are multiplied by its
    effective sample size, and rounded. The design effect behind that size is smoothed across
    areas. Records with no weights, strata or clusters are simply counted.

    Returns
    -------
    Counts
        ``to_frame()`` also shows each count before rounding (as in ``exact_positive``), the
        number of records (``plain_positive``), and the sum of weights (``design_size``).
        Covariates that have one value in each area are kept.

    Examples
    --------
    >>> import nonignorable as ni
    >>> records = {"area": "N", "outcome": [1, 0, 0, 0] * 10, "wt": [9, 1, 1, 1] * 10}
    >>> ni.effective_counts(ni.Units(records, weight="wt"))
    Effective counts: 1 area, 20 sampled, 20 responded, 15 positive
    """
    if not isinstance(units, Units):
        raise DataError(
            f"effective_counts needs unit records (ni.Units), not {type(units).__name__}."
        )
    return as_counts(units, "effective_counts")


def as_counts(
    data: Counts | Units, who: str, *, follow_up: bool = True, cautious: bool = False
) -> Counts:
    """Counts as they are, or records tallied by their design. `who` is named in warnings.

    `follow_up` says whether `who` reads one. `cautious` also allows for the design's effect on
    who responds, for results that depend as much on that as on the outcome.
    """
    if not isinstance(data, Units):
        return data
    plain, used = data.counts(), [part for part in design.parts(data) if part in _USED]
    if "cluster" in used and "replicates" in used:
        used.remove("replicates")
    notes = [*plain.notes, *design.unused(data, who, used + ["followed_up"] * follow_up)]
    table, options = access.frame(plain), access.options(plain)
    table = table.join(_area_covariates(data, table))
    if not used:
        return access.noted(access.remade(plain, table), *notes, *data.notes)

    size, cautions = _sampled(data, plain, cautious)
    exact = _exact(data, size)
    columns: dict[str, Any] = {SIZE: np.bincount(design.domains(data), data.weight)}
    columns |= {EXACT + role: values for role, values in exact.items()}
    columns |= {PLAIN + role: table[role] for role in exact}
    if (fraction := _fraction(data, plain)) is not None:
        columns[FRACTION] = fraction
        notes.append(_on_population(data, fraction))
    for caution in cautions:
        warn(caution, DataWarning)
    counts = EffectiveCounts(table.assign(**_whole(exact), **columns), **options)
    return access.noted(counts, _summary(used, plain, counts), *notes, *cautions, *data.notes)


def _sampled(units: Units, plain: Counts, cautious: bool) -> tuple[np.ndarray, list[str]]:
    """The effective number sampled in each area, and what that number cannot allow for."""
    if units.categories is not None:
        return _sampled_for_all(units, units.categories, plain, cautious)
    domain, outcome = design.domains(units), design.first_round(units)
    pieces = Pieces(units, domain)
    answers = Means.of(outcome, units.weight, domain)
    response = Means.of(1.0 - np.isnan(outcome), units.weight, domain)
    effect = smooth(units, answers, pieces)
    # Enough are taken as sampled for the respondents among them to have their effective size.
    responded, size = effect.sizes(answers, pieces), effect.sizes(response, pieces)
    np.divide(responded, response.mean, out=size, where=answers.count > 0)
    if cautious and response.spread.any():
        size = np.minimum(size, smooth(units, response, pieces).sizes(response, pieces))
    return np.minimum(size, plain.sampled), _cautions(units, effect, answers, responded, pieces)


def _sampled_for_all(
    units: Units, categories: pd.Index, plain: Counts, cautious: bool
) -> tuple[np.ndarray, list[str]]:
    """One size for all categories, by Rao and Scott's (1981) mean of their design effects."""
    totals = plain.answers.sum(axis=0)
    given = (totals > 0) | (not totals.any())
    each = [_sampled(units.binary(label), plain, cautious) for label in categories[given]]
    weights = 1 - totals[given] / (totals.sum() + 1e-9)
    with np.errstate(divide="ignore"):
        size = weights.sum() / (weights @ (1 / np.array([size for size, _ in each])))
    cautions = {note[:20]: note for _, notes in each for note in notes}  # One of each kind.
    return np.minimum(size, plain.sampled), list(cautions.values())


def _fraction(units: Units, plain: Counts) -> np.ndarray | None:
    """The share of each area that was sampled, by an fpc or by weights that count people."""
    kept = np.ones(len(units), dtype=bool) if units.weight is None else units.weight > 0
    stands_for = []
    if (fractions := access.fractions(units)) is not None:
        stands_for.append(kept / fractions.prod(axis=0))
    if units.weight is not None and units.weight[kept].min() >= 1 and units.weight.max() > 1:
        stands_for.append(units.weight)
    if not stands_for:
        return None
    population = np.max([np.bincount(design.domains(units), each) for each in stands_for], axis=0)
    return plain.sampled / np.maximum(population, 1)


def _exact(units: Units, size: np.ndarray) -> dict[str, np.ndarray]:
    """By role, the weighted share of each area's records times its effective size."""
    domain, kinds = design.domains(units), access.kinds(units)
    weight = np.ones(len(units)) if units.weight is None else units.weight
    total = np.bincount(domain, weight)
    scale = size / np.where(total, total, 1) / _GRAIN
    # Records that the same counts take in form a cell, and each count is a sum of cells.
    cell = np.column_stack(list(kinds.values())) @ (1 << np.arange(len(kinds), dtype=np.int64))
    cells = {
        code: np.round(np.bincount(domain, weight * (cell == code)) * scale) * _GRAIN
        for code in pd.unique(cell)
    }
    return {
        role: sum((cells[code] for code in cells if code >> bit & 1), np.zeros(len(size)))
        for bit, role in enumerate(kinds)
    }


def _whole(exact: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Whole numbers, which the likelihoods need to sum over the nonrespondents' outcomes."""
    heard, missed = exact["responded"], exact["sampled"] - exact["responded"]
    responded = np.maximum(np.round(heard), heard > 0)
    missing = np.maximum(_rounded(missed), (heard == 0) & (missed > 0))
    counts = {"sampled": responded + missing, "responded": responded}
    if "followed_up" in exact:
        counts["followed_up"] = _part(missing, exact["followed_up"], missed)
    rounds = ("responded", "positive", FIRST), ("followed_up", "followed_up_positive", LATE)
    for whole, positive, prefix in rounds:
        if positive in exact:
            counts[positive] = _part(counts[whole], exact[positive], exact[whole])
        elif (answers := stacked(exact, prefix)) is not None:
            dealt = _dealt(counts[whole], answers)
            counts |= {f"{prefix}{at}": column for at, column in enumerate(dealt.T)}
    return counts


def _dealt(whole: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Whole numbers in proportion to each row's parts, which add up to its `whole`.

    What rounding takes from a category in one row counts for it in the next, so that a rare answer
    is not erased.
    """
    wanted = parts * (whole / np.maximum(parts.sum(axis=1), _GRAIN))[:, None]
    dealt, rests = np.divmod(np.round(wanted, 8), 1)
    owed = np.zeros(parts.shape[1])
    for row, rest, size in zip(dealt, rests, whole, strict=True):
        owed += rest
        first = np.argsort(np.where(rest > 0, -owed, np.inf))[: round(size - row.sum())]
        row[first] += 1
        owed[first] -= 1
    return dealt


def _part(whole: np.ndarray, part: np.ndarray, of: np.ndarray) -> np.ndarray:
    """The whole number that is to `whole` as `part` is to `of`."""
    return _rounded(whole * part / np.where(of, of, 1))


def _rounded(values: np.ndarray) -> np.ndarray:
    """Round up the largest remainders, so as to keep the total, treating equal ones alike.

    Rounding each to the nearest would erase a rare outcome from every small area.
    """
    floor, rest = np.divmod(np.round(values, 8), 1)
    if not rest.any():
        return floor
    levels, times = np.unique(-rest[rest > 0].round(8), return_counts=True)
    least = -levels[np.abs(np.cumsum(times) - rest.sum()).argmin()]
    if times[0] > max(2 * rest.sum(), 1):  # Too many tie for any to be rounded up.
        return floor
    return floor + (rest.round(8) >= least)


def _area_covariates(units: Units, table: pd.DataFrame) -> pd.DataFrame:
    """The covariates that have one value in each row of the counts."""
    domain, given = design.domains(units), units.covariates
    first = np.unique(domain, return_index=True)[1]

    def steady(column: pd.Series, rows: int | None) -> bool:
        try:
            codes = pd.factorize(column.iloc[:rows])[0]
        except TypeError:  # Cells such as lists.
            return False
        return bool((codes == codes[first[domain[:rows]]]).all())

    free = [
        n for n in given if n not in (*table, SIZE, FRACTION) and not n.startswith((EXACT, PLAIN))
    ]
    kept = [name for name in free if steady(given[name], 1000) and steady(given[name], None)]
    return given[kept].iloc[first].set_axis(table.index)


def _summary(used: list[str], plain: Counts, counts: Counts) -> str:
    *others, last = (_USED[part] for part in used)
    named = f"{', '.join(others)} and {last}" if others else last
    return (
        f"The {named} were allowed for by effective counts: the {plain.responded.sum():,} "
        f"respondents count as {counts.responded.sum():,} from a simple random sample. For plain "
        "counts, use units.counts()."
    )


def _on_population(units: Units, fraction: np.ndarray) -> str:
    source = "the fpc implies" if access.fractions(units) is not None else "its weights add up to"
    note = f"p_population takes an area to hold as many people as {source}."
    if fraction.max() > _MUCH_SAMPLED:
        note += (
            f" If so, up to {fraction.max():.0%} of an area was sampled, and the share among its "
            "actual people is p_population. The intervals for the underlying proportion, p, can "
            "miss that share."
        )
    return note


def _cautions(
    units: Units, effect: Smoothed, answers: Means, sizes: np.ndarray, pieces: Pieces
) -> list[str]:
    found = []
    if effect.freedom == 0:
        found.append(
            "No area has clusters that can be compared, so the effect of clustering cannot be "
            "estimated and was left out. Each estimate describes the clusters that were sampled, "
            "and its interval may be too narrow for the whole area."
        )
    if (ratio := shared_error(units, answers, sizes, pieces)) > _MUCH_SHARED:
        found.append(
            f"The clusters cross areas{' or periods' * (units.period is not None)}, which "
            f"effective counts take as independent. The variance of their average is {ratio:.1f} "
            "times what that implies, so intervals for aggregates, and for areas that lean much "
            "on the others, are too narrow. Multilevel allows for such clusters."
        )
    if units.weight is not None:
        absent = np.isnan(design.first_round(units))
        if absent.any() and not units.weight[absent].any():
            found.append(
                "Every nonrespondent has a weight of zero, so the counts show no nonresponse. "
                "Such weights usually assume that nonrespondents are like respondents. To "
                "question that, give the weights from before the adjustment for nonresponse."
            )
    return found
