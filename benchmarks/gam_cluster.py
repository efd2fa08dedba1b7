"""A GAM of 100 million rows from Parquet, on a local Dask cluster."""

import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import stbayes as sb
from benchmarks.harness import Figure, Unavailable, timed

SITES, DAYS, DAYS_PER_FILE, RHO = 10_000, 10_000, 100, 0.5
FORMULA = (
    "y ~ s(day, bs='cr', k=40) + s(doy, bs='cc', k=20) + s(north, east, k=100)"
    " + ti(north, east, day, d=c(2, 1), k=c(20, 10)) + s(temp, bs='cr', k=20) + s(site, bs='re')"
)


def write_files(folder: Path) -> pd.DataFrame:
    """Files split by date, so that every AR series crosses them all. Gives some true values."""
    random = np.random.default_rng(0)
    north, east = random.uniform(0, 1000, (2, SITES)).round(1)
    level = np.sin(north / 150) * np.cos(east / 200) / 2 + random.normal(0, 0.2, SITES)
    error, kept = random.normal(0, 0.5, SITES), []
    for first in range(0, DAYS, DAYS_PER_FILE):
        day = first + np.c_[:DAYS_PER_FILE]
        dates = pd.Timestamp("1990-01-01") + pd.to_timedelta(day.ravel(), "D")
        winter = np.cos(2 * np.pi * dates.day_of_year.to_numpy() / 366)[:, None]
        temp = (10 - 7 * winter + 3 * random.standard_normal((DAYS_PER_FILE, SITES))).round(1)
        truth = 3 + level - day / DAYS * (1 + north / 2000) + 0.3 * winter - np.tanh(temp / 10) / 3
        errors = 0.5 * np.sqrt(1 - RHO**2) * random.standard_normal(truth.shape)
        for row in errors:
            row += RHO * error
            error = row
        site = np.tile(np.arange(SITES, dtype=np.int32), DAYS_PER_FILE)
        columns = {
            "site": site,
            "date": dates.repeat(SITES),
            "north": north[site],
            "east": east[site],
        }
        frame = pd.DataFrame(columns).assign(
            temp=temp.ravel(), y=np.float32(truth + errors).ravel()
        )
        frame.to_parquet(folder / f"{first:05d}.parquet", use_dictionary=[*columns, "temp"])
        kept.append(frame.assign(truth=truth.ravel())[::997].copy())
    return pd.concat(kept)


@contextmanager
def peak_memory() -> Iterator[list[float]]:
    """Samples of the resident bytes of this process and all of its children together."""
    samples, done = [0.0], threading.Event()

    def watch() -> None:
        while not done.wait(0.1):
            with suppress(psutil.Error):
                family = [psutil.Process(), *psutil.Process().children(recursive=True)]
                samples.append(sum(process.memory_info().rss for process in family))

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield samples
    finally:
        done.set()


def hundred_million() -> list[Figure]:
    try:
        import dask.dataframe as dd
        import distributed
    except ImportError:
        raise Unavailable("needs the dask extra") from None
    workers = os.cpu_count() or 1
    with tempfile.TemporaryDirectory() as folder:
        rows = write_files(Path(folder))
        with (
            distributed.Client(
                n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            ),
            peak_memory() as samples,
        ):
            model = sb.GAM(FORMULA, ar1=RHO, knots={"doy": [0, 366]})
            _, seconds = timed(model.fit, dd.read_parquet(folder))
    rmse = np.sqrt(np.mean((model.predict(rows) - rows["truth"]) ** 2))
    case = (
        f"GAM with AR(1) errors, {SITES * DAYS:,} rows in {DAYS // DAYS_PER_FILE} Parquet files, "
        f"{len(model.coef_):,} coefficients, {workers} Dask workers"
    )
    return [Figure(case, f"{seconds:.0f} s, {max(samples) / 1e9:.1f} GB in all, RMSE {rmse:.4f}")]


CASES = {"gam-hundred-million": hundred_million}
