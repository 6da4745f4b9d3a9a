"""Which models a report fits, given the kind of data and their size."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.classical.periods import Panel
from nonignorable.common.errors import DataError
from nonignorable.data import access, design
from nonignorable.data.counts import Counts
from nonignorable.data.estimates import Estimates
from nonignorable.data.units import Data, Units
from nonignorable.models import traits
from nonignorable.models.base import Model
from nonignorable.models.counts.expansion import Expansion
from nonignorable.models.counts.ignorable import Ignorable
from nonignorable.models.counts.repeated import Repeated
from nonignorable.models.counts.shift import Shift
from nonignorable.models.counts.stasny import Stasny
from nonignorable.models.records.cells.sample import sample_of
from nonignorable.models.records.heterogeneous_selection import HeterogeneousSelection
from nonignorable.models.records.multilevel import Multilevel
from nonignorable.models.registry import as_model
from nonignorable.output.page import published

type Models = Mapping[str, Model | str] | Iterable[Model | str] | Model | str | None

_MOST_AREAS = {Stasny: 500, Expansion: 60}
_MOST_CELLS = 2000


@dataclass(frozen=True)
class Plan:
    """The data, the rows of their latest period, and the models by label with the lead first."""

    data: Any
    latest: Any
    periods: pd.Index | None
    models: dict[str, Model]
    left_out: tuple[str, ...]

    @property
    def weighted(self) -> bool:
        return isinstance(self.data, Units) and self.data.weight is not None

    @property
    def published(self) -> bool:
        return isinstance(self.data, Estimates)

    @property
    def proportion(self) -> bool:
        return traits.headline(next(iter(self.models.values()))) == "p"

    @property
    def refusals_unrecorded(self) -> bool:
        """Whether the main model takes the records to leave out those who refused."""
        lead = next(iter(self.models.values()))
        if not isinstance(lead, Multilevel):
            return False
        return sample_of(lead, lead.prepare(self.latest)).shifted == "everyone"

    def data_for(self, model: Model) -> Data:
        """Only `Repeated` reads the earlier periods."""
        return self.data if isinstance(model, Repeated) else self.latest


def plain_counts(data: Data) -> Counts:
    """The data, tallied without their design if they are records."""
    return data.counts() if isinstance(data, Units) else data


def plan(
    data: Any, shift: Any, overall: Any, formula: str | None, others: Models, neighbours: Any = None
) -> Plan:
    """Choose the models, and refuse before anything is fitted if one cannot read the data."""
    if isinstance(data, Estimates):
        lead, rest = published.models(data, shift, overall, formula, neighbours)
        return completed(Plan(data, data, None, lead, ()), rest, others)
    if not isinstance(data, Counts | Units):
        raise DataError(
            f"A report needs ni.Counts or ni.Units, or ni.Estimates, not {type(data).__name__}. "
            "Read a file with ni.read_counts or ni.read_units, or wrap a data frame, as in "
            "ni.Counts(frame)."
        )
    if isinstance(data, Units) and len(np.unique(data.outcome[data.responded])) > 10:
        column = access.options(data)["outcome"]
        raise DataError(
            f"A report is about a yes/no outcome, but column {column!r} holds "
            "many values. For percentiles, use ni.predict_quantiles or `nonignorable quantiles`."
        )
    latest, periods = _latest(data)
    counts, weighted = plain_counts(latest), isinstance(data, Units) and data.weight is not None
    if not counts.responded.any():
        when = "" if periods is None else f" in the latest period, {str(periods[-1])!r}"
        raise DataError(f"Nobody responded{when}, so there is nothing to report.")
    missing = bool((counts.responded < counts.sampled).any())

    models: dict[str, Model] = {}
    usual: dict[str, Model] = {}
    left_out = []
    spatial = {} if neighbours is None else {"neighbours": neighbours}
    selection = _selection_models(shift, missing) if weighted else {}
    # A selection model leads if it can use all that was given. Otherwise effective counts do.
    if isinstance(data, Units) and formula is not None:
        main, selection = Multilevel(formula, shift, overall, **spatial), {}
        if not missing and shift is not None:
            main = replace(main, respondents_only=True)
        models["Multilevel"] = main
        if missing or shift is not None or overall is not None:
            usual["Multilevel, no shift"] = Multilevel(formula, ignorable=True, **spatial)
        usual["Ignorable"] = Ignorable()
    elif selection and overall is None and formula is None and not spatial and _only_weights(data):
        first, *later = selection.items()
        models, usual = dict([first]), dict(later, Ignorable=Ignorable())
    elif missing or spatial or any(option is not None for option in (shift, overall, formula)):
        models["Shift"] = Shift(formula or "1", shift, overall, **spatial)
        usual["Ignorable"] = Ignorable()
        for kind, most in _MOST_AREAS.items() if missing else ():
            if len(counts) <= most:
                usual[kind.__name__] = kind()
            elif others is None:
                left_out.append(f"{kind.__name__} is left out beyond {most} areas, for its cost.")

    usual |= {label: model for label, model in selection.items() if label not in models}
    if periods is not None and len(data.areas) * len(periods) <= _MOST_CELLS:
        (usual if models else models)["Drifting"] = Repeated("random_walk")
        usual["Steady"] = Repeated("exchangeable")
    elif periods is not None and others is None:
        left_out.append(
            f"No model pools the periods: Repeated is left out beyond {_MOST_CELLS:,} areas times "
            "periods, for its cost."
        )
    if not missing:
        (usual if models else models)["Ignorable"] = Ignorable()
    return completed(Plan(data, latest, periods, models, tuple(left_out)), usual, others)


def completed(made: Plan, usual: dict[str, Model], others: Models) -> Plan:
    """The plan with the models that stand beside its main one."""
    models = made.models
    for label, model in (usual if others is None else _named(others)).items():
        if label in models and model != models[label]:
            raise ValueError(f"{label!r} names the main model. Use another name for the other.")
        models[label] = model
    for label, model in models.items():
        if traits.headline(model) != "p" and not made.published:
            raise ValueError(f"{label} does not estimate a proportion, so a report cannot show it.")
        model.prepare(made.data_for(model))
    return made


def _selection_models(shift: Any, missing: bool) -> dict[str, Model]:
    shifted = HeterogeneousSelection(shift=(0, 1) if shift is None else shift)
    unshifted = replace(shifted, shift=0)
    if not missing:
        return {"Weights": unshifted}
    return {"Weights and shift": shifted} | (
        {"Weights only": unshifted} if shifted != unshifted else {}
    )


def _only_weights(data: Data) -> bool:
    return isinstance(data, Units) and set(design.parts(data)) <= {"weight", "fpc"}


def _latest(data: Data) -> tuple[Data, pd.Index | None]:
    """The latest period's rows without their period, and the periods if there are several."""
    if data.period is None:
        return data, None
    rows, periods = np.ones(len(data), dtype=bool), None
    if data.period.nunique() > 1:
        periods = Panel(plain_counts(data)).periods
        rows = np.asarray(data.period == periods[-1])
    options: dict[str, Any] = {**access.options(data), "period": None}
    return type(data)(access.frame(data)[rows], **options), periods


def _named(given: Models) -> dict[str, Model]:
    if isinstance(given, Mapping):
        return {str(label): as_model(model) for label, model in given.items()}
    listed = [given] if isinstance(given, Model | str) else list(given or ())
    models = {type(model).__name__: model for model in map(as_model, listed)}
    if len(models) < len(listed):
        raise ValueError(
            "Two of the models are of one kind. Name them, as in {'a': ..., 'b': ...}."
        )
    return models
