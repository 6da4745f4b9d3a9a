"""Time and memory of reading synthetic files, up to the stated limits.

    python benchmarks/reading.py [--scale 0.1] [--only "units csv"]

Each kind of file is read at a quarter of its size and at its full size, in turn, three times, each
in a new process. Linear growth gives ratios near 4, and quadratic growth 16. Time is the least CPU
time, and memory is the rise in the process's peak; the second needs Linux or macOS.
"""

import argparse
import io
import json
import os
import resource
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import nonignorable as ni


def units(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    areas = pd.Index([f"{at:05d}" for at in range(max(rows // 500, 1))])
    return pd.DataFrame(
        {
            "area": areas.take(rng.integers(len(areas), size=rows)),
            "outcome": rng.choice([0, 1, np.nan], rows),
            "weight": rng.uniform(1, rows / 100, rows).round(2),
            "age": rng.integers(18, 90, rows),
        }
    )


def counts(areas: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    sampled = rng.integers(10**7, 10**9, areas)
    responded = rng.binomial(sampled, 0.7)
    columns = {"sampled": sampled, "responded": responded, "positive": responded // 3}
    return pd.DataFrame({"area": [f"Area {at}" for at in range(areas)], **columns})


def wide(columns: int) -> pd.DataFrame:
    values = np.random.default_rng(1).integers(100, size=(100, columns - 4))
    return pd.concat([units(100), pd.DataFrame(values).add_prefix("x")], axis="columns")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    pyarrow.csv.write_csv(pa.Table.from_pandas(frame), path)


def write_xlsx(frame: pd.DataFrame, path: Path) -> None:
    """Put the rows straight into a sheet's XML, which takes a tenth of openpyxl's time."""
    frame[:0].to_excel(empty := io.BytesIO(), index=False)
    rows = "".join(
        f'<row><c t="str"><v>{area}</v></c>'
        + "".join("<c/>" if np.isnan(value) else f"<c><v>{value}</v></c>" for value in values)
        + "</row>"
        for area, *values in frame.itertuples(index=False)
    )
    with zipfile.ZipFile(empty) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(b"</sheetData>", f"{rows}</sheetData>".encode())
            )


def write_dta(frame: pd.DataFrame, path: Path) -> None:
    frame.astype({"area": int}).to_stata(path, write_index=False)


# What grows, its full size, the table, and how to write it.
CASES = {
    "counts csv": ("areas", 100_000, counts, write_csv),
    "units csv": ("rows", 10_000_000, units, write_csv),
    "units parquet": ("rows", 10_000_000, units, pd.DataFrame.to_parquet),
    "units dta": ("rows", 10_000_000, units, write_dta),
    "units xlsx": ("rows", 1_048_575, units, write_xlsx),
    "wide csv": ("columns", 16_384, wide, write_csv),
}


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would report the peak of the parent process.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(small: str, path: str) -> None:
    """Print the cost of reading `path`, once a `small` file of its kind has loaded the code."""

    def read(name: str) -> object:
        return (
            ni.read_counts(name)
            if "counts" in Path(name).name
            else ni.read_units(name, weight="weight")
        )

    read(small)
    start, before = os.times(), peak_megabytes()
    try:
        result = repr(read(path))
    except ni.DataError as error:
        result = f"refused: {str(error).partition(': ')[2]}"
    own, system = np.subtract(os.times()[:2], start[:2])
    print(json.dumps([own + system, peak_megabytes() - before, result, own]))


def costs(case: str, sizes: list[int], folder: Path) -> list[list]:
    """Each size's quickest reading: seconds, megabytes, result, and seconds outside the kernel."""
    *_, make, write = CASES[case]
    kind, ending = case.split()
    paths = [folder / f"{kind}-{at}.{ending}" for at in range(1 + len(sizes))]
    for size, path in zip([200, *sizes], paths, strict=True):
        write(make(size), path)
    command = [sys.executable, __file__, "--measure", paths[0]]
    rounds = [
        [json.loads(subprocess.check_output([*command, path])) for path in paths[1:]]
        for _ in range(3)
    ]
    return [min(runs) for runs in zip(*rounds, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1, help="share of each full size to use")
    parser.add_argument("--only", action="append", choices=list(CASES))
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        measure(*options.measure)
        return
    with tempfile.TemporaryDirectory() as name:
        for case in options.only or CASES:
            grows, full = CASES[case][:2]
            size = int(full * options.scale)
            quarter, whole = costs(case, [size // 4, size], Path(name))
            if whole[2].startswith("refused"):
                raise SystemExit(f"{case}: {whole[2]}")
            print(
                f"{case}, {size:,} {grows}: {whole[0]:.1f} s and {whole[1]:,.0f} MB; over a "
                f"quarter of the size, time x{whole[0] / quarter[0]:.1f} "
                f"(x{whole[3] / max(quarter[3], 0.01):.1f} outside the kernel) and memory "
                f"x{whole[1] / max(quarter[1], 1):.1f}",
                flush=True,
            )
            if case == "units csv":
                seconds, _, result, _ = costs(case, [full + 1000], Path(name))[0]
                print(f"  {full + 1000:,} rows, after {seconds:.1f} s: {result}", flush=True)


if __name__ == "__main__":
    main()
