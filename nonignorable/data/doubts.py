"""Values that pass for measurements or answers, but usually stand for something else."""

import re

import numpy as np
import pandas as pd

from nonignorable.common.errors import listing

PLACEHOLDER = re.compile(
    r"[-\x2a.:_?#†‡…\x7e–—]+|\(?[a-z]\)?|\[[a-z]\]|\(na\)|n\.?/?[acdps]\.?|#[a-z/0]+[!?]?"  # noqa: RUF001
    r"|suppressed|withheld|unreliable|confidential|not (available|applicable|reported)|no data"
    r"|missing|unknown|refused|\.[a-z]|: ?[a-z]{1,2}|\\n|<na>"
)
"""What agencies print in place of a number, in lower case."""

FLAGGED = re.compile(
    r"[<>≤≥~*(\[]{0,2} ?[-+$€£]?[0-9][0-9.,' ]*%? ?([-+*†‡¹²³)\]]+|[(\[]?[a-z]{1,2}[)\]]?)?"
)
"""A number with a footnote's flag or a bound's sign."""

DECORATED = re.compile(
    r"[-+]?inf(inity)?|('|[^0-9]{1,3} )?[-+]?[0-9][0-9.,' ]*([^0-9]{0,14}|%? ?[(\[±].*)"
)
"""One number with a unit, an unknown currency or an interval beside it, in lower case."""

NO_ANSWER = re.compile(
    r"refus|declin|\bdo(n.?t| not) know|\b(dk|niu|iap)\b|not sure|unsure|unknown|missing|skip"
    r"|prefer not|no(n|t)?[- ]?(answer|respon|data|opinion)|^blank|^n/?a$|inapplicable"
    r"|not (in universe|applicable|asked|ascertained|stated|reported|available|recorded|known)"
    r"|wei(ß|ss) nicht|keine angabe|ne sait pas|no (sabe|contesta)"
)
"""Labels of nonresponse, in lower case."""

LONG_CODE = 999
"""The least code suspected among sizes and weights, which are skewed and often reach 9 or 99."""

_CENSUS = [-111_111_111 * digit for digit in (2, 3, 5, 6, 8, 9)]
_CODES = np.array(
    [-1, -2, -3, -4, -5, -6, -7, -8, -9, 9]
    + [
        sign * code
        for digits in range(2, 10)
        for code in (
            *(10**digits - less for less in range(1, 5)),
            *(10**digits // 9 * d for d in (7, 8)),
        )
        for sign in (1, -1)
    ]
)
# Among measurements there are also nines with decimals, and the least integers of databases.
_MEASURED = [s * round(10**n - 10**-d, d) for s in (1, -1) for n in range(2, 8) for d in (1, 2)]
_MEASURED += [*(10**digits - 1 for digits in range(10, 16)), -(2**15), -(2**31), 1 - 2**31]


def looks_like_code(value: object) -> bool:
    """Whether a value is one of those that surveys commonly use for no answer."""
    return value in _CODES or value in (7, 8) if isinstance(value, float) else False


def agency_codes(values: np.ndarray) -> list[float]:
    """Numbers such as -666666666, -9 or 9999 that lie well outside all the others."""
    ends = np.array([end.reduce(values, dtype=float, initial=np.nan) for end in (np.fmin, np.fmax)])
    # Single precision turns -666666666 into -666666688.
    census = np.append(_CENSUS, np.array(_CENSUS, np.float32))
    usual = np.concatenate([census, _CODES, _MEASURED, np.array(_MEASURED, np.float32)])
    if not np.isin(ends, usual).any():
        return []
    distinct = np.sort(pd.unique(values[~np.isnan(values)]))
    coded = np.isin(distinct, usual)
    rest = distinct[~coded]
    far = np.isin(distinct, census)
    if len(rest) > 1:
        low, high = rest[0], rest[-1]
        reach = 2 * (high - low)
        far |= coded & ((distinct < low - reach) | (distinct > high + reach))
        # Among quantities that are never negative, a code need not lie far off.
        far |= coded & (distinct < 0) & (low >= 0) & ((high >= 20) | (distinct < -2 * high))
    return distinct[far].tolist()


def code_note(column: str, values: np.ndarray, keyword: str | None, least: int = 0) -> list[str]:
    """A note on any agency codes, of at `least` this size, among a column's numbers.

    `keyword` would declare them, if the column may have gaps.
    """
    codes = [code for code in agency_codes(values) if abs(code) >= least]
    if not codes:
        return []
    count = int(np.isin(values, codes).sum())
    shown = listing(f"{round(code, 2):.15g}" for code in codes)
    advice = f"declare it with {keyword}" if keyword else "correct or remove those rows"
    return [
        f"Column {column!r} holds {shown} in {count:,} row{'s' * (count > 1)}, which was used as a "
        f"number but looks like a code for a missing value. If it is one, {advice}."
    ]
