"""The cost of reading synthetic files, beside pandas with the same engine, and of refusing.

    python benchmarks/reading.py [--scale 0.2] [--only "units csv"]
    python benchmarks/reading.py --limits
    python benchmarks/reading.py --totals 200

Each kind of file is read at a tenth of its size and at its full size, by this library and by
pandas in turn, eleven times. Times are medians, on the clock and in CPU time over all threads.
`--limits` passes each stated limit in a process that may use 3 GB of memory, and needs Linux.
"""

import argparse
import gzip
import io
import resource
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pyreadstat

import nonignorable as ni


def units(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    areas = pd.Index([f"{at:05d}" for at in range(max(rows // 500, 1))])
    return pd.DataFrame(
        {
            "area": areas.take(rng.integers(len(areas), size=rows)),
            "outcome": rng.choice([0, 1, np.nan], rows),
            "weight": rng.uniform(1, 2 + rows / 100, rows).round(2),
            "age": rng.integers(18, 90, rows),
        }
    )


def survey(rows: int) -> pd.DataFrame:
    """Records as an export has them: accents, words, identifiers and weights of 16 digits."""
    rng = np.random.default_rng(1)

    def drawn(*words: str | None) -> pd.Series:
        return pd.Series(words, dtype="str").take(rng.integers(len(words), size=rows)).array

    return pd.DataFrame(
        {
            "id": "R_" + pd.Series(range(rows)).astype("str"),
            "area": drawn(*(f"São Tomé {at}" for at in range(3000))),
            "outcome": drawn("Yes", "No", None),
            "weight": rng.uniform(1, 1000, rows),
            "education": drawn("School", "College, no degree", "Degree"),
            "age": rng.integers(18, 90, rows),
        }
    )


def counts(areas: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    sampled = rng.integers(10, 10**4, areas)
    responded = rng.binomial(sampled, 0.7)
    columns = {"sampled": sampled, "responded": responded, "positive": rng.binomial(responded, 0.3)}
    return pd.DataFrame({"area": [f"Area {at}" for at in range(areas)], **columns})


def periods(rows: int) -> pd.DataFrame:
    table, at = counts(rows), np.arange(rows)
    return table.assign(area=table["area"].array.take(at // 40), period=1981 + at % 40)


def wide(rows: int) -> pd.DataFrame:
    values = np.random.default_rng(1).integers(100, size=(rows, 196))
    return pd.concat([units(rows), pd.DataFrame(values).add_prefix("x")], axis="columns")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    pyarrow.csv.write_csv(pa.Table.from_pandas(frame), path)


def write_export(frame: pd.DataFrame, path: Path) -> None:
    frame.to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def workbook(path: Path, header: pd.DataFrame, rows: list[bytes]) -> None:
    """Put rows straight into a sheet's XML, which takes a tenth of a library's time."""
    header[:0].to_excel(empty := io.BytesIO(), index=False)
    with zipfile.ZipFile(empty) as old, zipfile.ZipFile(path, "w", 8, compresslevel=1) as new:
        for name in old.namelist():
            before, end, after = old.read(name).partition(b"</sheetData>")
            with new.open(name, "w") as part:
                part.writelines([before, *rows * bool(end), end, after])


def write_xlsx(frame: pd.DataFrame, path: Path) -> None:
    rows = "".join(
        f'<row r="{at}"><c r="A{at}" t="inlineStr"><is><t>{area}</t></is></c>'
        + "".join(
            f'<c r="{letter}{at}"><v>{value}</v></c>'
            for letter, value in zip("BCD", values, strict=True)
            if value == value
        )
        + "</row>"
        for at, (area, *values) in enumerate(frame.itertuples(index=False), 2)
    )
    workbook(path, frame, [rows.encode()])


def write_dta(frame: pd.DataFrame, path: Path) -> None:
    frame.astype({"area": int}).to_stata(path, write_index=False)


ARROW = partial(pd.read_csv, engine="pyarrow")

# The full number of rows, the table, how to write it, and how pandas reads it. pandas has its own
# Stata reader, so there the comparison is with the frame that pyreadstat gives.
CASES = {
    "units csv": (10_000_000, units, write_csv, ARROW),
    "survey csv": (3_000_000, survey, write_export, ARROW),
    "wide csv": (250_000, wide, write_csv, ARROW),
    "counts csv": (100_000, counts, write_csv, ARROW),
    "periods csv": (2_000_000, periods, write_csv, ARROW),
    "units parquet": (10_000_000, units, pd.DataFrame.to_parquet, pd.read_parquet),
    "units xlsx": (1_000_000, units, write_xlsx, partial(pd.read_excel, engine="calamine")),
    "units dta": (2_000_000, units, write_dta, pyreadstat.read_dta),
}


def read(path: Path) -> object:
    if "periods" in path.name:
        return ni.read_counts(path, period="period")
    return ni.read_counts(path) if "counts" in path.name else ni.read_units(path, weight="weight")


def seconds(function, path: Path) -> tuple[float, float]:
    clock, cpu = time.perf_counter(), time.process_time()
    function(path)
    return time.perf_counter() - clock, time.process_time() - cpu


def compare(case: str, scale: float, folder: Path) -> None:
    full, make, write, peer = CASES[case]
    size, name = int(full * scale), case.replace(" ", ".")
    files = {rows: folder / f"{rows} {name}" for rows in (size // 10, size)}
    for rows, path in files.items():
        write(make(rows), path)
    # Both sizes are read in every round, so that a change in the machine's load falls on both.
    times = [[[seconds(f, p) for f in (read, peer)] for p in files.values()] for _ in range(11)]
    (small, small_peer), (ours, theirs) = np.median(times, axis=0)
    for at, kind in enumerate(("clock", "CPU")):
        print(
            f"{case}, {size:,} rows, {kind}: {ours[at]:.3f} s, pandas {theirs[at]:.3f} s, "
            f"ratio {ours[at] / theirs[at]:.2f}; x{ours[at] / small[at]:.1f} over a tenth of the "
            f"rows (pandas x{theirs[at] / small_peer[at]:.1f})",
            flush=True,
        )


def write_past_limits(folder: Path) -> None:
    """One file for each limit, which passes it. Most take little room on disk."""
    header = b"area,outcome,weight"
    write_csv(counts(100_001), folder / "areas counts.csv")
    write_csv(counts(3).assign(sampled=10**9 + 1), folder / "sampled counts.csv")
    (folder / "rows.csv").write_bytes(header + b"\na,1,1" * 10_001_000)
    (folder / "columns.csv").write_bytes(header + b",x" * 20_000 + b"\na,1,1")
    with (folder / "cells.csv").open("wb") as file:
        file.writelines([header + b",x" * 997, *[b"\na,1,1" + b"," * 997] * 251_000])
    with (folder / "bytes.csv").open("wb") as file:
        file.truncate(2_000_000_001)
    (folder / "bytes.csv.gz").write_bytes(gzip.compress(b"a,1,1\n" * 2_000_000) * 200)
    with zipfile.ZipFile(folder / "bytes.zip", "w") as archive:
        archive.writestr("table.csv", header)
        archive.getinfo("table.csv").file_size = 2_000_000_001
    text = pa.DictionaryArray.from_arrays(np.zeros(4096, np.int32), ["x" * 900_000])
    table = pa.table({"area": text})
    pyarrow.parquet.write_table(table, folder / "repeated text.parquet", store_schema=False)
    pyarrow.parquet.write_table(pa.table({"area": pa.nulls(10**7 + 1)}), folder / "rows.parquet")
    workbook(folder / "unpacked.xlsx", units(1), [b" " * 1_000_000] * 501)
    stray = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>'
    workbook(folder / "stray cell.xlsx", units(1), [stray])


FORMULAS = {
    "products": "(x+z)**40",
    "degree": "poly(x,100000)",
    "constants": "I(x + I(9)**I(9)**I(9))",
    "terms": "*".join("abcdefghijk"),
    "matrix": "poly(x,90):poly(z,90)",
    "characters": "x + " * 6000 + "z",
}


def refuse(folder: Path) -> None:
    """Try every file and formula in this process, under the cap."""
    shift = ni.models.Shift
    resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
    trials = {path.name: partial(read, path) for path in sorted(folder.iterdir())}
    trials |= {f"formula, {name}": partial(shift, formula=text) for name, text in FORMULAS.items()}
    for name, trial in trials.items():
        start = time.process_time()
        try:
            trial()
        except ValueError as error:
            message = str(error).replace(str(folder), "")
            if "limit" in message:
                print(f"{name}: {time.process_time() - start:.2f} s, {message[-110:]!r}")
                continue
            raise
        raise SystemExit(f"{name} was not refused")


def verdict(make: Callable[[], Any], areas: int) -> str:
    try:
        kept = make()
    except ni.DataError:
        return "refused"
    return "dropped" if len(kept) < areas else "said" if kept.notes else "quiet"


def chance_totals(tables: int) -> None:
    """How often synthetic tables of true areas lose a row, are refused, or draw a doubt."""
    rng, found = np.random.default_rng(1), defaultdict[str, Counter[str]](Counter)
    for areas, size, _ in product((3, 5, 12, 50, 500), (4, 30, 300), range(tables)):
        skewed = np.sort(np.ceil(size * rng.lognormal(0, 2, areas)).astype(int))
        for kind, sampled in ("geometric", rng.geometric(1 / size, areas)), ("sorted", skewed):
            responded = rng.binomial(sampled, 0.8)
            columns = {"sampled": sampled, "responded": responded, "area": rng.permutation(areas)}
            counted = partial(ni.Counts, columns | {"positive": rng.binomial(responded, 0.3)})
            published = {"area": columns["area"], "estimate": 0.3, "se": 0.1, "n": sampled + 1}
            sizes_only = partial(ni.Estimates, published, sample_size="n")
            found[f"counts, {kind}"][verdict(counted, areas)] += 1
            found[f"estimates, {kind}"][verdict(sizes_only, areas)] += 1
    for kind, own in found.items():
        print(f"Of {own.total():,} tables without totals ({kind}): {dict(own)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1, help="share of each full size to use")
    parser.add_argument("--only", action="append", choices=list(CASES))
    parser.add_argument("--limits", action="store_true", help="time the refusals instead")
    parser.add_argument("--totals", type=int, help="tables of each of 15 kinds to search instead")
    parser.add_argument("--refuse", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ni.DataWarning)
    if options.refuse:
        refuse(options.refuse)
        return
    if options.totals:
        chance_totals(options.totals)
        return
    with tempfile.TemporaryDirectory() as name:
        if options.limits:
            write_past_limits(Path(name))
            subprocess.run([sys.executable, __file__, "--refuse", name], check=True)
        for case in () if options.limits else options.only or CASES:
            compare(case, options.scale, Path(name))


if __name__ == "__main__":
    main()
