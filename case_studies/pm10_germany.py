"""PM10 in rural Germany in 2005 (real data): three models, their checks, and compliance."""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import stbayes as sb
from case_studies.options import parse_options
from stbayes.models.base import Model
from stbayes.samplers.export import import_arviz

DAILY_LIMIT = 50
RULES = ("eu2008-pm10-daily", "eu2030-pm10-daily", "eu2030-pm10-annual")
QUICK_SITES = 12
DPI = 80


def dnngp(formula: str, quick: bool) -> sb.DNNGP:
    return (
        sb.DNNGP(formula, neighbors=6, sampler=sb.MCMC(30, 20, 2)) if quick else sb.DNNGP(formula)
    )


def candidates(data: sb.SpaceTimeData, quick: bool) -> dict[str, Model]:
    """The GAM's bases are as large as the network and the record comfortably allow."""
    formula = f"sqrt({data.value}) ~ {'altitude' if 'altitude' in data.to_frame() else 1}"
    east, north = data.coords
    days = 20 if quick else min(data.n_times * 4 // 5, 300)
    places = int(np.clip(data.n_sites // 4, 4, 15))
    smooths = (
        f"s({east}, {north}, k={places}) + s(day, bs='cr', k={days}) + s({data.site}, bs='re') + "
        f"ti({east}, {north}, day, d=c(2, 1), bs=c('tp', 'cr'), "
        f"k=c({max(places // 2, 4)}, {days * 2 // 5}))"
    )
    return {
        "DNNGP": dnngp(formula, quick),
        "Sandwich": sb.Sandwich(formula),
        "GAM": sb.GAM(f"{formula} + {smooths}", ar1="auto"),
    }


def validate(data: sb.SpaceTimeData, quick: bool, out: Path) -> None:
    folds = 2 if quick else "fold" if "fold" in data.to_frame() else 5
    models = candidates(data, quick)
    results = {
        name: sb.cross_validate(model, data, folds=folds, limit=DAILY_LIMIT)
        for name, model in models.items()
    }
    table = sb.compare(results)
    table.to_csv(out / "comparison.csv")
    print(table.T.to_string(float_format="{:.4g}".format))
    results[table.index[0]].plot().savefig(out / "validation.png", dpi=DPI)
    residuals = sb.check_residuals(models["GAM"].fit(data), data)
    residuals.plot().savefig(out / "residuals.png", dpi=DPI)


def diagnose(model: sb.DNNGP, out: Path) -> None:
    arviz, fit = import_arviz(), model.to_arviz()
    print(arviz.summary(fit).to_string())
    arviz.plot_rank(fit, var_names=["sigma2", "tau2", "site_sigma2", "a", "c", "kappa"])
    plt.gcf().set_layout_engine("constrained")
    plt.savefig(out / "ranks.png", dpi=DPI // 2, bbox_inches="tight")
    plt.close()


def judge(predictive: sb.Predictive, grid: sb.Grid, draws: int, out: Path) -> pd.DataFrame:
    """Each rule in its worst year."""
    figure = Figure((13, 5.2), layout="compressed")
    axes, rows = figure.subplots(1, 3), {}
    for rule, ax in zip(RULES, axes, strict=True):
        maps = predictive.compliance(rule, draws=draws)
        maps.to_netcdf(out / f"{rule}.nc")
        year = int(maps["probability"].mean(["y", "x"]).idxmax())
        chances = maps["probability"].sel(year=year)
        rows[rule] = {
            "year": year,
            "expected share of the area in breach": float(chances.mean()),
            "highest probability": float(chances.max()),
        }
        shown = maps["expected" if rule == RULES[0] else "probability"]
        sb.plot_map(shown, grid, time=year, ax=ax)
    figure.savefig(out / "compliance.png", dpi=DPI, bbox_inches="tight")
    return pd.DataFrame(rows).T


def map_episode(model: sb.DNNGP, grid: sb.Grid, worst: int, out: Path) -> None:
    """On the worst day, the places that were all over the limit together."""
    day = grid.at(np.array([worst]))
    found = model.predictive(day).exceedance_region(DAILY_LIMIT, probability=0.9)
    print(
        f"On {day.times[0]:%Y-%m-%d}, {int((found['pointwise'] >= 0.9).sum()):,} of "
        f"{day.n_cells:,} cells were each over {DAILY_LIMIT} with probability 0.9, and "
        f"{int(found['region'].sum()):,} were all over it together with that probability."
    )
    figure = sb.plot_map(found["pointwise"], day, region=found["region"])
    figure.savefig(out / "episode.png", dpi=DPI, bbox_inches="tight")


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    options = parse_options(
        parser,
        "pm10_germany",
        argv,
        quick="a few stations and small models",
        data="your own daily PM10, for a year or more",
    )
    quick, out = options.quick, options.out

    data = sb.example_data() if options.data is None else sb.read(options.data)
    if quick:
        data = data.subset(data.site_index % max(data.n_sites // QUICK_SITES, 1) == 0)
    print(data)
    validate(data, quick, out)

    # No terrain model is bundled, so the maps do without altitude.
    model = dnngp(f"sqrt({data.value}) ~ 1", quick).fit(data)
    diagnose(model, out)
    boundary = sb.example_boundary() if options.data is None else None
    days = pd.date_range(data.times[0], data.times[-1])
    grid = data.grid(boundary=boundary, times=days).thinned(12 if quick else 2)
    predictive = model.predictive(grid)
    print(judge(predictive, grid, 50 if quick else 500, out).to_string())
    worst = int(predictive.exceedance(DAILY_LIMIT).mean(["y", "x"]).argmax("time"))
    map_episode(model, grid, worst, out)
    print(f"Wrote the tables and figures to {out}")


if __name__ == "__main__":
    main(sys.argv[1:])
