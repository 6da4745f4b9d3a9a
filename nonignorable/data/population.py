"""A table of the population, checked as the sample was."""

from typing import Any

from nonignorable.common.errors import DataWarning, warn
from nonignorable.data.cleaning import clean_frame
from nonignorable.data.columns import Rows, find_roles, folded
from nonignorable.data.doubts import LONG_CODE, code_note
from nonignorable.data.formula import holds_numbers
from nonignorable.data.table import as_table
from nonignorable.data.totals.tables import population_without_totals


def population_rows(source: Any, sample: Rows, count: str | None) -> tuple[Rows, str | None]:
    """The rows of a population that are not totals, and its name for the column of counts.

    Whatever is dropped or assumed is given as a warning. Rows are cited as in the whole table.
    """
    table = as_table(source)
    own = {folded(name): name for name in sample.frame.columns}
    # A covariate means in the population what it meant in the sample.
    words = [
        name
        for name, kind in table.frame.dtypes.items()
        if kind.kind == "O"
        and not (folded(name) in own and holds_numbers(sample.frame[own[folded(name)]]))
    ]
    clean_frame(table, sample.area, {"count": count}, keep=words)
    keys, roles = find_roles(table.frame, sample.area, count=count)
    rows = Rows(table.frame, keys, table.origin)
    kept, notes = population_without_totals(rows, roles.get("count"), sample.frame)
    rows, count = rows.part(kept), roles.get("count")
    codes = [] if count is None else code_note(count, rows.numbers(count), None, LONG_CODE)
    for note in (*table.all_notes(), *notes, *codes):
        warn(f"In the population: {note}", DataWarning)
    return rows, count
