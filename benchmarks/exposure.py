"""A cohort's exposure at the size of a national study."""

import numpy as np
import pandas as pd

import stbayes as sb
from benchmarks.harness import Figure, in_fresh_process, timed
from stbayes.data.space import LONLAT

ADDRESSES = 100_000


def _cohort(grid: sb.Grid, size: int) -> pd.DataFrame:
    """Spread over the whole country, which is the dearest case, with windows of 270 days."""
    random = np.random.default_rng(0)
    places = random.choice(grid.centres, size) + grid.side * random.uniform(-0.5, 0.5, (size, 2))
    lon, lat = grid.space.convert(places, LONLAT).T
    first = random.integers(len(grid.times) - 269, size=size)
    windows = {"start": grid.times[first], "end": grid.times[first + 269]}
    return pd.DataFrame({"id": np.arange(size), "lon": lon, "lat": lat} | windows)


def _seconds(size: int) -> float:
    data = sb.example_data()
    model = sb.DNNGP("sqrt(pm10) ~ 1", sampler=sb.MCMC(scheme="laplace")).fit(data)
    grid = data.grid(10, sb.example_boundary())

    def intervals(table: pd.DataFrame) -> None:
        exposure = model.predictive(grid).cohort(table)
        exposure.mean(), exposure.quantile([0.05, 0.95])

    intervals(_cohort(grid, 200))
    return timed(intervals, _cohort(grid, size))[1]


def cohort() -> list[Figure]:
    seconds, peak = in_fresh_process(_seconds, ADDRESSES)
    case = f"Cohort means and 90% intervals: {ADDRESSES:,} addresses × 270 days, DNNGP, 10 km cells"
    return [Figure(case, f"{seconds:.0f} s, {peak:.1f} GiB")]


CASES = {"exposure-cohort": cohort}
