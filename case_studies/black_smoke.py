"""Daily black smoke, 1961-2005 (simulated, unless --data is given): Wood and others (2017)."""

import argparse
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.signal import lfilter
from sklearn.base import clone

import stbayes as sb
from case_studies.gam_inputs import gam_options, published_model, read_table
from stbayes.checks.plots import draw_panels

LIMIT = 213  # µg/m³, daily
WEATHER = ["tmin", "tmax", "tlag1", "tlag2", "rain"]
TOWN_CENTRE = "D"
DPI = 70


def autoregressive(random: np.random.Generator, size: int, rho: float, sd: float) -> np.ndarray:
    return lfilter([sd * np.sqrt(1 - rho**2)], [1, -rho], random.normal(size=size + 100))[100:]


def simulate(n_sites: int, last_year: int, seed: int = 0) -> pd.DataFrame:
    """Smoke around towns, falling fastest in the south. Clean stations are the first to close."""
    random, dates = np.random.default_rng(seed), pd.date_range("1961", f"{last_year}-12-31")
    towns = random.uniform((50, 60), (800, 440), (25, 2))
    sizes = random.uniform(0.4, 1.2, len(towns))
    near = towns[random.integers(len(towns), size=n_sites)] + random.normal(0, 35, (n_sites, 2))
    rural = random.random((n_sites, 1)) < 0.25
    places = np.where(rural, random.uniform((0, 0), (850, 500), (n_sites, 2)), near).round(1)
    urban = np.tanh(np.exp(-((places[:, None] - towns) ** 2).sum(axis=2) / 3000) @ sizes)
    kind = np.where(rural[:, 0], "R", random.choice([*"ABCDXM"], n_sites))
    height = random.gamma(2, 35, n_sites).round()
    level = 1.3 * urban - height / 900 + 0.25 * (kind == "D") + random.normal(0, 0.2, n_sites)
    lifetimes = random.gamma(2.5, 0.034 * np.exp(0.7 * level), n_sites)
    lifetimes[random.random(n_sites) < 0.04 * level] = 1
    opened = np.clip(random.gamma(1.5, 0.13, n_sites) - 0.04, 0, 0.9)
    spans = (np.c_[opened, np.minimum(opened + 0.02 + lifetimes, 1)] * len(dates)).astype(int)

    years = (dates.year.to_numpy() - 1961) / 44
    winter = np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 10) / 365.25)
    workday = np.sin(np.pi * (dates.day_of_week.to_numpy() + 0.5) / 6.5)
    mild = (
        9.5 - 6 * np.append(winter[:2], winter) + autoregressive(random, len(dates) + 2, 0.8, 2.5)
    )
    rain = np.cbrt(random.gamma(4, 18, len(dates)))[(dates.year - 1961) * 12 + dates.month]
    tables = []
    for site, (first, stop) in enumerate(spans):
        days, (north, east) = np.arange(first, stop), places[site]
        today, lag1, lag2 = (
            mild[days + 2 - lag] - north / 400 + random.normal(0, 0.6, len(days))
            for lag in range(3)
        )
        swing = random.gamma(9, 0.4, len(days))
        truth = (
            3.5 + level[site] - (3.9 - north / 700) * np.tanh(1.4 * years[days]) / 1.2
            + (0.35 + 0.3 * urban[site] - 0.3 * years[days]) * winter[days] + 0.15 * workday[days]
            - 0.3 * np.tanh((today - 4) / 5) + 0.03 * swing - 0.01 * (lag1 + lag2 / 2)
            - 0.06 * (rain[days] - 4)
        )  # fmt: skip
        weather = np.round([today - swing, today + swing, lag1, lag2, rain[days]], 1)
        columns = {"site": site, "date": dates[days], "north": north, "east": east}
        columns |= {"height": height[site], **dict(zip(WEATHER, weather, strict=True))}
        tables.append(
            pd.DataFrame(columns).assign(logbs=truth + autoregressive(random, len(days), 0.5, 0.55))
        )
    frame = pd.concat(tables, ignore_index=True)
    return frame.assign(kind=pd.Categorical(kind)[frame["site"]])


def plot_residuals(model: sb.GAM, data: sb.SpaceTimeData, out: Path) -> None:
    """Figures 2 and 3: semivariograms on days 40 and 200 of four years, and autocorrelation."""
    years = np.unique(data.times.year)
    chosen = years[(len(years) * np.array([5, 15, 25, 35])) // 45]
    days = [
        pd.Timestamp(year, 1, 1) + pd.Timedelta(days=day) for day in (39, 199) for year in chosen
    ]
    panels = sb.check_residuals(model, data, data.times.intersection(days)).panels()
    figure = Figure((13, 5.6), layout="constrained")
    for axes, panel in zip(figure.subplots(2, 4).T.flat, panels[:-3], strict=False):
        panel(axes)
    figure.savefig(out / "variograms.png", dpi=DPI)
    draw_panels(panels[-1:], shown=False).savefig(out / "autocorrelation.png", dpi=DPI)


def plot_years(maps: dict[int, xr.DataArray], label: str, norm: LogNorm, path: Path) -> None:
    figure = Figure((11, 4.2), layout="compressed")
    row = figure.subplots(1, len(maps), sharey=True)
    for axes, (year, values) in zip(row, maps.items(), strict=True):
        mesh = axes.pcolormesh(
            values.x, values.y, values.clip(norm.vmin), norm=norm, cmap="magma_r"
        )
        axes.set(title=str(year), aspect="equal", xlabel="km east")
    row[0].set_ylabel("km north")
    figure.colorbar(mesh, ax=row, label=label, extend="min")
    figure.savefig(path, dpi=DPI)


def plot_exceedance(
    model: sb.GAM, data: sb.SpaceTimeData, weather: pd.DataFrame, resolution: float, out: Path
) -> None:
    """Figures 4 and 5, for a town centre at the median height, in the network's mean weather."""
    place = {"height": data.columns(["height"])["height"].median(), "kind": TOWN_CENTRE}
    days, chances = {}, {}
    for year in np.unique(data.times.year)[[1, 3, 5, 7]]:
        times = data.times[data.times.year == year]
        daily = {name: weather.loc[times, name].to_numpy() for name in WEATHER}
        field = model.predictive(data.grid(resolution, None, times, daily | place), of="mean")
        chances[year] = field.exceedance(np.log(LIMIT)).mean("time")
        days[year] = (field.mean() > np.log(LIMIT)).sum("time").where(chances[year].notnull())
    plot_years(days, f"days predicted over {LIMIT} µg/m³", LogNorm(0.5, 365), out / "days.png")
    label = f"mean probability of over {LIMIT} µg/m³"
    plot_years(chances, label, LogNorm(1e-3, 1), out / "probability.png")


def sampling_bias(model: sb.GAM, frame: pd.DataFrame, weather: pd.DataFrame) -> pd.DataFrame:
    """Refit to a known field seen through the real network, and score it at closed stations too.

    The field is that of the best-covered year, repeated with the fitted long-term decline.
    """
    random, year = np.random.default_rng(1), frame["date"].dt.year
    best = frame["site"].groupby(year).nunique().idxmax()
    response, *terms = re.split(r"[~+]", model.formula)
    steady = [term for term in terms if not re.search("|".join(["year", *WEATHER]), term)]
    one_year = clone(model).set_params(formula=f"{response}~{'+'.join(steady)}", ar1=model.ar1_)
    one_year.fit(frame[year == best])
    decline, sd = model.partial_effect("s(year)"), np.sqrt(model.scale_ / model.sp_["s(site)"][0])
    sites = frame.drop_duplicates("site").set_index("site")[["north", "east", "height", "kind"]]
    effects = pd.Series(random.normal(0, sd, len(sites)), sites.index)

    def truth(rows: pd.DataFrame) -> np.ndarray:
        field = one_year.predictive(rows, exclude=["s(site)", "kind"]).mean().to_numpy()
        trend = np.interp(rows["date"].dt.year, decline["year"], decline["effect"])
        return field + trend + effects[rows["site"]].to_numpy()

    ordered = frame.sort_values(["site", "date"])
    errors = autoregressive(random, len(frame), model.ar1_, np.sqrt(model.scale_))
    refitted = (
        clone(model).set_params(ar1=model.ar1_).fit(ordered.assign(logbs=truth(ordered) + errors))
    )
    network = sites.loc[frame["site"][year == best].unique()].reset_index()
    rows = network.merge(weather[::30].reset_index(), how="cross")
    rows["error"] = refitted.predict(rows) - truth(rows)
    rows["year"] = rows["date"].dt.year
    table = pd.DataFrame({"stations": frame["site"].groupby(year).nunique()}).rename_axis("year")
    return table.assign(bias=rows.groupby("year")["error"].mean())


def plot_bias(table: pd.DataFrame, out: Path) -> None:
    figure = Figure((8, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(table["stations"])
    left.set(title="Stations reporting", ylim=(0, None))
    right.axhline(0, color="0.6", linewidth=0.6)
    right.plot(table["bias"])
    right.set_title("Mean error in log smoke")
    figure.savefig(out / "bias.png", dpi=DPI)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=2862, help="how many to simulate")
    options = gam_options(parser, "black_smoke", argv)
    if options.data:
        frame = read_table(options.data, "date")
    else:
        print("The data are simulated.")
        frame = simulate(40, 1968) if options.quick else simulate(options.sites, 2005)
    data = sb.SpaceTimeData(frame, "logbs", "site", "date", ("east", "north"), "km")
    model = published_model("black_smoke", options.quick)
    # A small network cannot carry the full spatial bases.
    size = int(np.clip(data.n_sites // 12, 5, 100))
    model.formula = model.formula.replace("k=200", f"k={2 * size}").replace("c(100,", f"c({size},")
    model.fit(data)
    (options.out / "summary.txt").write_text(text := f"{model.summary()}\n", encoding="utf-8")
    print(text)
    weather = frame.groupby("date")[WEATHER].mean()
    plot_residuals(model, data, options.out)
    plot_exceedance(model, data, weather, 150 if options.quick else 20, options.out)
    table = sampling_bias(model, frame, weather)
    table.to_csv(options.out / "bias.csv")
    plot_bias(table, options.out)
    print(
        f"Mean bias {table['bias'].mean():.4f}; largest in a year {table['bias'].abs().max():.4f}"
    )


if __name__ == "__main__":
    main(sys.argv[1:])
