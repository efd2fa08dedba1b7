"""Reading ten million rows, beside pyarrow's own reader."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

import stbayes as sb
from benchmarks.harness import Figure, timed

SITES, DAYS, REPEATS = 2_000, 5_000, 3


def _table(date_format: str | None, sites: int) -> pa.Table:
    random = np.random.default_rng(0)
    site, day = np.divmod(np.arange(sites * DAYS), DAYS)
    dates = pd.date_range("2000-01-01", periods=DAYS)
    columns = {
        "station": pa.array([f"ST{k:05}" for k in range(sites)]).take(site),
        "date": pa.array(dates.strftime(date_format) if date_format else dates).take(day),
        "lon": random.uniform(-5, 20, sites).round(5)[site],
        "lat": random.uniform(40, 60, sites).round(5)[site],
        "pm10": random.gamma(4, 5, len(site)).round(2),
    }
    return pa.table(columns)


def _peer(path: Path, date_format: str | None) -> pd.DataFrame:
    """pyarrow's reader, to a DataFrame with parsed dates."""
    if date_format is None:
        return parquet.read_table(path).to_pandas()
    types = csv.ConvertOptions(column_types={"date": pa.timestamp("us")})
    if date_format != "%Y-%m-%d":
        types.timestamp_parsers = [date_format]
    return csv.read_csv(path, convert_options=types).to_pandas()


def _compare(label: str, date_format: str | None, sites: int = SITES) -> Figure:
    with tempfile.TemporaryDirectory() as folder:
        path, table = Path(folder) / "readings", _table(date_format, sites)
        if date_format is None:
            parquet.write_table(table, path)
        else:
            csv.write_csv(table, path, csv.WriteOptions(quoting_style="none"))
        del table
        rounds = [
            (timed(sb.read, path)[1], timed(_peer, path, date_format)[1]) for _ in range(REPEATS)
        ]
    ours, theirs = np.min(rounds, axis=0)
    return Figure(
        f"Reading {sites * DAYS:,} rows of {label} (best of {REPEATS})",
        f"{ours:.2f} s",
        f"pyarrow, to a DataFrame with parsed dates: {theirs:.2f} s",
        f"{ours / theirs:.2f} times its time",
    )


def ten_million_rows() -> list[Figure]:
    return [
        _compare("CSV with ISO dates", "%Y-%m-%d"),
        _compare("CSV with day-first dates", "%d/%m/%Y"),
        _compare("Parquet", None),
    ]


CASES = {"reading": ten_million_rows}
