"""Placing a repeated survey's periods in time, and its counts on a grid of areas by periods."""

import datetime
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, listing
from nonignorable.data import access
from nonignorable.data.counts import Counts

_SPAN = re.compile(r"(\d{4})\s*[-/\u2013]\s*(\d{4}|\d{2})")
_QUARTER = re.compile(r"(\d{4})[-\s]?q([1-4])|q([1-4])[-\s]?(\d{4})", re.IGNORECASE)
_PART = re.compile(r"(\d{4})[-\s]?([mhsw])(\d\d?)", re.IGNORECASE)
_NUMBERED = re.compile(r"([^\W\d]+)[\s_-]*(\d+)")
_ISO = re.compile(r"\d{4}[-/]\d\d?([-/]\d\d?([ T].*)?)?")
_PACKED = re.compile(r"(19|20)\d{4}(\d\d)?")
_MONTHS = ("%b %Y", "%B %Y", "%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y")


def _date(label: Any) -> pd.Timestamp:
    """A label as a date. Day-first and month-first digits cannot be told apart, so are refused."""
    if isinstance(label, pd.Period):
        return label.start_time
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label).tz_localize(None)
    text = str(label).strip()
    if _PACKED.fullmatch(digits := text.removesuffix(".0")):
        return pd.Timestamp(int(digits[:4]), int(digits[4:6]), int(digits[6:] or 1))
    if found := _QUARTER.fullmatch(text):
        return pd.Timestamp(int(found[1] or found[4]), 3 * int(found[2] or found[3]) - 2, 1)
    if found := _PART.fullmatch(text):  # A month, half-year or week, as Stata writes them.
        year, unit, number = int(found[1]), found[2].lower(), int(found[3])
        if unit == "w" and 1 <= number <= 53:
            return pd.Timestamp(year, 1, 1) + pd.Timedelta(weeks=number - 1)
        return pd.Timestamp(year, number if unit == "m" else 6 * number - 5, 1)
    if _ISO.fullmatch(text):
        return pd.Timestamp(text).tz_localize(None)
    for form in _MONTHS:
        with suppress(ValueError):
            return pd.Timestamp(datetime.datetime.strptime(text, form))
    raise ValueError(text)


def _as_dates(labels: Sequence[Any]) -> list[float]:
    """In years: counted by months if each date has one place in its month, or else by days."""
    dates = [_date(label) for label in labels]
    places = {date - date.normalize().replace(day=1) for date in dates}
    if len(places) == 1 or all(date.is_month_end for date in dates):
        return [date.year + date.month / 12 for date in dates]
    return [date.to_julian_date() / 365.25 for date in dates]


def _as_spans(labels: Sequence[Any]) -> list[float]:
    """The middles of spans of years, such as 2009-2012 or 2009/10."""
    middles = []
    for label in labels:
        found = _SPAN.fullmatch(str(label).strip())
        if not found or (len(found[2]) == 2 and int(found[2]) != (int(found[1]) + 1) % 100):
            raise ValueError(label)
        start = int(found[1])
        middles.append((start + (int(found[2]) if len(found[2]) == 4 else start + 1)) / 2)
    return middles


def _as_numbers(labels: Sequence[Any]) -> list[float]:
    numbers = [float(str(label)) for label in labels]
    if not np.isfinite(numbers).all():
        raise ValueError(labels)
    return numbers


def _as_numbered(labels: Sequence[Any]) -> list[float]:
    """The numbers after one shared word, as in wave 1 and wave 2."""
    found = [match for label in labels if (match := _NUMBERED.fullmatch(str(label).strip()))]
    if len(found) < len(labels) or len({match[1].casefold() for match in found}) > 1:
        raise ValueError(labels)
    return [float(match[2]) for match in found]


_READERS = (_as_spans, _as_dates, _as_numbers, _as_numbered)


class Panel:
    """A table of counts by area and period, with the periods in order of time.

    Attributes
    ----------
    periods, times
        The distinct periods as typed, and their times: in years if they are dates.
    cells
        For each row of the table, the positions of its area and of its period.
    """

    def __init__(self, counts: Counts) -> None:
        if counts.period is None:
            raise DataError(
                "Repeated surveys need a period for each row. Name that column, as in "
                "period='year' or --period year."
            )
        codes, labels = pd.factorize(counts.period)
        for self._reader in _READERS:
            with suppress(ValueError):
                times = np.array(self._reader(list(labels)))
                break
        else:
            raise DataError(
                f"The periods {listing(labels)} cannot be placed in time. Write them all in one "
                "way: as numbers (2020), dates with the year first (2020-03-15, 2020-03, 2020Q1), "
                "spans (2019-2020), or numbered rounds (wave 3)."
            )
        if (same := pd.Index(times).duplicated(keep=False)).any():
            raise DataError(f"The periods {listing(labels[same])} are the same time written twice.")
        order = np.argsort(times)
        self.periods, self.times = labels.take(order).rename("period"), times[order]
        self.cells = (access.codes(counts), np.argsort(order)[codes])
        self.shape = (len(counts.areas), len(times))

    def grid(self, values: np.ndarray, gap: float = 0) -> np.ndarray:
        """Lay one value for each row out by area and period."""
        laid = np.full(self.shape, gap, dtype=np.result_type(values, gap))
        laid[self.cells] = values
        return laid

    @property
    def step(self) -> float:
        """The usual time between periods: the median, or the shorter of the middle two."""
        return float(np.quantile(np.diff(self.times), 0.5, method="lower"))

    def locate(self, period: Any) -> tuple[float, int | None]:
        """The time of any period written like the table's, and its position if it is there."""
        try:
            *known, time = self._reader([*self.periods, period])
        except ValueError:
            raise DataError(
                f"The period {str(period)!r} is not written like the table's: "
                f"{listing(self.periods)}."
            ) from None
        if time in known:
            return float(self.times[known.index(time)]), known.index(time)
        return float(self.times[-1] + time - known[-1]), None

    def following(self) -> Hashable:
        """The label of the period one step after the last."""
        last = self.periods[-1]
        if self._reader is _as_numbers:
            time = round(float(self.times[-1]) + self.step, 9)
            return int(time) if time.is_integer() else time
        if self._reader is not _as_dates:
            return f"after {last}"
        date, months = _date(last), 12 * self.step
        if months < 0.99 or abs(months - round(months)) > 0.03:
            return str((date + pd.Timedelta(days=round(365.25 * self.step))).date())
        later = date + pd.DateOffset(months=round(months))
        return str((later + pd.offsets.MonthEnd(0) if date.is_month_end else later).date())


def by_area_and(areas: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """An index of every area, however it is keyed, with every entry of `inner`."""
    outer = [areas.get_level_values(level).repeat(len(inner)) for level in range(areas.nlevels)]
    return pd.MultiIndex.from_arrays([*outer, inner.take(np.tile(range(len(inner)), len(areas)))])
