"""Results as CSV, JSON, Excel, GeoJSON and GeoPackage, with unreliable estimates flagged."""

import csv
import datetime
import io
import json
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import unknown
from nonignorable.common.files import PathLike, check_writable, replacing
from nonignorable.common.text import UNSHOWABLE, visible
from nonignorable.common.version import __version__
from nonignorable.data import access
from nonignorable.data.boundaries import Boundaries, read_boundaries
from nonignorable.data.columns import AreaColumns
from nonignorable.output import geographic

if TYPE_CHECKING:
    from nonignorable.inference.result import Fit

FORMATS = ("csv", "json", "xlsx", *geographic.FORMATS)
MAX_CV = 0.3

_FLAGS = ["unreliable", "unreliable_reason"]
# A spreadsheet set for another language starts a new cell at a semicolon or a tab, too.
_FORMULA = re.compile(r"""(^|[;\t\n])(?=[ "]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")
_SIGNED_NUMBER = re.compile(r"[+-]\d+(\.\d+)?")
_MOST_SHEET_ROWS, _MOST_IN_A_CELL = 1_048_575, 32_767


def export(
    results: "pd.DataFrame | Fit",
    path: PathLike,
    *,
    format: str | None = None,
    max_cv: float = MAX_CV,
    boundaries: Any = None,
    area: AreaColumns | None = None,
) -> None:
    """Write a table of results, or a fit's summary, to a file that can be handed on.

    A table of estimates gains the columns ``unreliable`` and ``unreliable_reason``. An estimate is
    unreliable if its fit failed the diagnostics, if it is blank, if nobody was sampled in its area,
    if its standard error is zero though its interval has a width, or if its coefficient of
    variation is above `max_cv`. The flag is about precision: it cannot tell whether the model's
    assumption about the missing is true.

    Labels are written as text and never as formulas. If writing fails, an existing file is
    untouched.

    Parameters
    ----------
    results
        Any table that the library returns, or a fit, which stands for ``fit.summary()``.
    path
        The file to write.
    format
        ``"csv"``, ``"json"``, ``"xlsx"``, ``"geojson"`` or ``"gpkg"``. By default, its ending.
    max_cv
        The greatest standard error, as a share of its estimate, that is not flagged.
    boundaries, area
        For GeoJSON and GeoPackage: the areas' outlines and their column of labels, as in
        `plots.map`. Each row of the table becomes a feature, and so does each area that it lacks.
    """
    form = Path(path).suffix.lower()[1:] if format is None else format
    if form not in FORMATS:
        advice = " End the file's name with one, or give format=." * (format is None)
        raise ValueError(unknown("format", form, FORMATS) + advice)
    if not max_cv > 0:
        raise ValueError(f"max_cv must be above 0, such as 0.3, not {max_cv!r}.")
    target = check_writable(path)
    if form not in geographic.FORMATS and (boundaries is not None or area is not None):
        raise ValueError(f"A {form} file cannot hold boundaries. Write .geojson or .gpkg.")
    if isinstance(boundaries, str | Path) and Path(boundaries).expanduser().resolve() == target:
        raise ValueError(f"{str(path)!r} is the boundary file. Write somewhere else.")
    if isinstance(results, pd.DataFrame | pd.Series):
        table, about = pd.DataFrame(results), []
        columns = table.index.names[:1]
    elif hasattr(results, "idata") and hasattr(results, "summary"):
        from nonignorable.inference.result import heading, remarks
        from nonignorable.models import traits

        table, columns = results.summary(), access.options(results.data)["area"]
        about = [heading(results), repr(results.data), repr(results.diagnostics)]
        about += remarks(results)
        about.append(
            f"Estimates of {traits.headline(results.model)}, with 95% equal-tailed intervals."
        )
    else:
        raise TypeError(f"Expected a pandas table or a fit, not {type(results).__name__}.")
    outlines = None if boundaries is None else read_boundaries(boundaries, area, columns)
    write(flagged(table, max_cv), path, form, max_cv, about, outlines)


def rule(max_cv: float = MAX_CV) -> str:
    """The rule of `flagged`, in words."""
    return (
        "An estimate is flagged as unreliable if its fit failed the diagnostics, if it is blank, "
        "if nobody was sampled in its area, if its standard error is zero though its interval has "
        f"a width, or if its standard error is more than {100 * max_cv:g}% of the estimate. The "
        "flag cannot tell whether the assumption about nonrespondents is true."
    )


def flagged(table: pd.DataFrame, max_cv: float = MAX_CV, *, ok: bool = True) -> pd.DataFrame:
    """The table with its flags. `ok` stands in for a column ``diagnostics_ok`` that it lacks."""
    known = {name: values for name, values in table.items() if values.dtype.kind in "fiub"}
    numbers = {name: values.to_numpy(float, na_value=np.nan) for name, values in known.items()}
    checks = {}
    if "diagnostics_ok" in numbers:
        checks["diagnostics failed"] = numbers["diagnostics_ok"] != 1
    elif not ok:
        checks["diagnostics failed"] = np.ones(len(table), dtype=bool)
    if "unsampled" in numbers:
        checks["nobody sampled"] = numbers["unsampled"] == 1
    for centre, spread in (("mean", "sd"), ("estimate", "se")):
        if centre in numbers and spread in numbers:
            estimate, error = numbers[centre], numbers[spread]
            checks["no estimate"] = np.isnan(estimate)
            checks["no standard error"] = np.isnan(error) & ~np.isnan(estimate)
            if "lower" in numbers and "upper" in numbers:
                checks["no variation seen"] = (error == 0) & (numbers["upper"] > numbers["lower"])
            checks[f"CV above {100 * max_cv:g}%"] = error / max_cv > np.abs(estimate)
            break
    if not checks:
        return table
    failed = np.column_stack(list(checks.values()))
    reasons = [
        "; ".join(why for why, hit in zip(checks, row, strict=True) if hit) for row in failed
    ]
    return table.assign(unreliable=failed.any(axis=1), unreliable_reason=reasons)


def write(
    table: pd.DataFrame,
    path: PathLike,
    form: str,
    max_cv: float = MAX_CV,
    about: Sequence[str] = (),
    boundaries: Boundaries | None = None,
) -> None:
    """Write a table that is already flagged, atomically."""
    geographic.check_format(form, boundaries)
    notes = [*about, *[rule(max_cv)] * ("unreliable" in table.columns)]
    notes.append(f"Written by nonignorable {__version__}.")
    with replacing(path) as scratch:
        if form == "xlsx":
            _workbook(table, notes).save(scratch)
        elif boundaries is not None and form in geographic.FORMATS:
            table, shapes = geographic.with_outlines(table, boundaries)
            if form == "geojson":
                text = geographic.geojson(_json_records(table), shapes, notes)
                scratch.write_text(text, encoding="utf-8")
            else:
                names, rows = _records(table)
                geographic.write_geopackage(scratch, names, list(rows), shapes, notes)
        else:
            text = render(table, form)
            # Without a byte-order mark, Excel reads accents in the local code page.
            marked = form == "csv" and not text.isascii()
            scratch.write_text(text, encoding="utf-8-sig" if marked else "utf-8", newline="")


def render(table: pd.DataFrame, form: str) -> str:
    """The table as "csv", as "json", or as a "table" for a terminal."""
    if form == "table":
        return _for_terminal(table)
    if form == "json":
        text = json.dumps(_json_records(table), ensure_ascii=False, indent=1, allow_nan=False)
        return UNSHOWABLE.sub(_json_escape, text) + "\n"
    names, rows = _records(table)
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(_csv_cell, row) for row in (names, *rows))
    return out.getvalue()


def _plain(value: Any) -> str | float | bool | None:
    """A cell as one of the few types that every format has."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, float):
        return None if math.isnan(value) else value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return value if isinstance(value, str | int) else str(value)


def _keyed(table: pd.DataFrame) -> bool:
    """Whether the index says anything, beyond numbering the rows."""
    return table.index.names != [None] or table.index.dtype.kind not in "iu"


def _records(table: pd.DataFrame) -> tuple[list[str], Iterator[list[Any]]]:
    """The distinct names of the index and the columns, and the rows as plain values."""
    flat = table.reset_index(allow_duplicates=True) if _keyed(table) else table
    names: list[str] = []
    for column in flat.columns:
        name = " ".join(map(str, column)).strip() if isinstance(column, tuple) else str(column)
        while name in names:
            name += "_"
        names.append(name)
    return names, (list(map(_plain, row)) for row in flat.itertuples(index=False, name=None))


def _csv_cell(value: Any) -> Any:
    if not isinstance(value, str) or _SIGNED_NUMBER.fullmatch(value):
        return value
    return _FORMULA.sub(r"\1'", visible(value, keep="\t\n"))


def _json_records(table: pd.DataFrame) -> list[dict[str, Any]]:
    names, rows = _records(table)
    return [dict(zip(names, map(_json_cell, row), strict=True)) for row in rows]


def _json_cell(value: Any) -> Any:
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    return value


def _json_escape(found: re.Match[str]) -> str:
    return "\n" if found[0] == "\n" else f"\\u{ord(found[0]):04x}"


def _for_terminal(table: pd.DataFrame) -> str:
    def shown(value: Any) -> Any:
        return visible(value) if isinstance(value, str) else value

    if set(_FLAGS) <= set(table.columns):
        reasons = table["unreliable_reason"]
        table = table.drop(columns=_FLAGS)
        table = table.assign(unreliable=reasons.to_numpy()) if reasons.any() else table
    table = table.rename(index=shown, columns=shown).rename_axis(
        index=[shown(name) for name in table.index.names]
    )
    table = table.apply(lambda values: values.map(shown) if values.dtype.kind == "O" else values)
    with pd.option_context("display.unicode.east_asian_width", True):
        return table.to_string(float_format="{:.4f}".format, na_rep="") + "\n"


def _workbook(table: pd.DataFrame, notes: Sequence[str]) -> Any:
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Font, PatternFill

    if len(table) > _MOST_SHEET_ROWS:
        raise ValueError(f"A sheet holds at most {_MOST_SHEET_ROWS:,} rows. Export to CSV.")
    names, rows = _records(table)
    book = Workbook()
    sheet = book.active
    sheet.title, sheet.freeze_panes = "Estimates", "B2"
    shade = PatternFill("solid", fgColor="FDE9D9")
    flag = names.index("unreliable") if "unreliable" in names else None
    for line, row in enumerate((names, *rows), 1):
        for column, value in enumerate(row, 1):
            cell = _put(sheet.cell(line, column), value)
            if flag is not None and row[flag] is True:
                cell.fill = shade
    for column in sheet.iter_cols():
        column[0].font = Font(bold=True)
        longest = max(len(cell.value) for cell in column if isinstance(cell.value, str))
        sheet.column_dimensions[column[0].column_letter].width = min(max(longest + 3, 11), 50)
    sheet.auto_filter.ref = sheet.dimensions
    page = book.create_sheet("Notes")
    page.column_dimensions["A"].width = 110
    for line, note in enumerate(notes, 1):
        _put(page.cell(line, 1), note).alignment = Alignment(wrap_text=True, vertical="top")
    return book


def _put(cell: Any, value: Any) -> Any:
    # A spreadsheet keeps 15 digits of a number, and has no infinity.
    if (isinstance(value, int) and abs(value) >= 10**15) or value in (math.inf, -math.inf):
        value = str(value)
    if isinstance(value, str):
        # Excel would read _x0041_ as the letter A.
        text = re.sub(r"_(?=x[0-9a-fA-F]{4}_)", "_x005F_", visible(value, keep="\t\n"))
        if len(text) > _MOST_IN_A_CELL:
            raise ValueError(f"{value[:30]!r}... is too long for a cell. Export to CSV.")
        cell.value = text
        # The type stops a formula on opening, and the format stops one when the cell is edited.
        cell.data_type = "s"
        if len(text) < 256:  # Older versions show longer text in this format as ####.
            cell.number_format = "@"
    else:
        cell.value = value
        if isinstance(value, float):
            cell.number_format = "0.0000" if value == 0 or abs(value) >= 1e-3 else "0.00E+00"
    return cell
