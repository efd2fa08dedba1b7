"""Table 1 of Datta and others (2016): the DNNGP beside the exact and the predictive process.

The data are simulated, unless --data gives a file of your own.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import stbayes as sb
from case_studies.options import parse_options
from stbayes.models.specification import read_model
from stbayes.priors import Uniform

# Each data set's a, c and kappa, and the priors of a and c.
DESIGNS = {
    1: (dict(a=50, c=25, kappa=0.75), dict(a=Uniform(1, 100), c=Uniform(0, 50))),
    2: (dict(a=500, c=2.5, kappa=0.5), dict(a=Uniform(300, 700), c=Uniform(0, 10))),
    3: (dict(a=2000, c=2.5, kappa=0.95), dict(a=Uniform(1000, 3000), c=Uniform(0, 10))),
}
COMMON = {"beta[Intercept]": 1, "beta[z]": 5, "sigma2": 1, "tau2": 0.1}
MODELS = ["Exact", "Knots", "Adaptive", "Simple"]
PUBLISHED = Path(__file__).with_name("dnngp_table1.csv")


def simulate(truth, side, held_out, seed):
    """A lattice in the unit cube and points at random in it, from the exact process."""
    rng, axis = np.random.default_rng(seed), np.linspace(0, 1, side)
    lattice = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    points = np.vstack([lattice, rng.random((held_out, 3))])
    psi = truth["a"] * np.subtract.outer(points[:, 2], points[:, 2]) ** 2 + 1
    reach = truth["c"] * cdist(points[:, :2], points[:, :2]) / psi ** (truth["kappa"] / 2)
    covariance = truth["sigma2"] * np.exp(-reach) / psi ** truth["kappa"]
    covariance[np.diag_indices_from(covariance)] += truth["tau2"]
    frame = pd.DataFrame(points, columns=["x", "y", "t"]).assign(z=rng.normal(size=len(points)))
    frame["value"] = truth["beta[Intercept]"] + truth["beta[z]"] * frame["z"]
    frame["value"] += np.linalg.cholesky(covariance) @ rng.normal(size=len(points))
    return sb.SpaceTimeData(frame[: len(lattice)], "value", crs="km"), frame[len(lattice) :]


def candidates(dnngp, quick):
    """The four models, from the adaptive DNNGP. The dense two use their Laplace approximation."""
    shared = {name: getattr(dnngp, name) for name in ("formula", "covariance", "priors")}
    laplace, settings = sb.MCMC(scheme="laplace"), dnngp.get_params(deep=False)
    if quick:
        settings["sampler"] = sb.MCMC(draws=40, tune=20, chains=2)
    models = [
        sb.ExactGP(**shared, sampler=laplace),
        sb.PredictiveProcess(**shared, knots=(3 if quick else 8,) * 3, sampler=laplace),
        sb.DNNGP(**settings),
        sb.DNNGP(**settings | {"selection": "simple"}),
    ]
    return dict(zip(MODELS, models, strict=True))


def assess(model, data, held_out, truth):
    """One column of the table."""
    start = time.process_time()
    summary = model.fit(data).summary()
    minutes = (time.process_time() - start) / 60
    column, missed = {}, 0
    for name, row in summary.iterrows():
        outside = name in truth and not row["2.5%"] <= truth[name] <= row["97.5%"]
        missed += outside
        digits = 0 if row["50%"] > 99 else 2
        interval = "{:.{n}f} ({:.{n}f}, {:.{n}f})".format(*row[["50%", "2.5%", "97.5%"]], n=digits)
        column[name] = f"**{interval}**" if outside else interval
    column |= {name: f"{value:.0f}" for name, value in model.criteria().items()}
    predictive, observed = model.predictive(held_out), held_out[data.value].to_numpy()
    low, high = predictive.quantile([0.025, 0.975]).to_numpy()
    column["RMSPE"] = f"{np.sqrt(np.mean((predictive.mean().to_numpy() - observed) ** 2)):.3f}"
    column["95% cover"] = f"{100 * np.mean((low <= observed) & (observed <= high)):.1f}"
    if truth:
        column["True values held"] = f"{len(truth) - missed} of {len(truth)}"
    return column | {"CPU minutes": f"{minutes:.1f}"}


def compare(dnngp, data, held_out, truth, quick):
    with warnings.catch_warnings():
        if quick:
            warnings.simplefilter("ignore", sb.ConvergenceWarning)
        models = candidates(dnngp, quick)
        return pd.DataFrame({name: assess(m, data, held_out, truth) for name, m in models.items()})


def simulated_tables(quick):
    published = pd.read_csv(PUBLISHED, comment="#", index_col=[0, 1], dtype=str)
    for number, (shape, priors) in list(DESIGNS.items())[: 1 if quick else None]:
        truth, dnngp = COMMON | shape, read_model("dnngp_simulation")
        dnngp.priors |= priors
        data, held_out = simulate(truth, 6 if quick else 15, 50 if quick else 500, seed=number)
        table = compare(dnngp, data, held_out, truth, quick)
        table.insert(0, "Truth", pd.Series(truth).map("{:g}".format))
        theirs = published.loc[str(number)].add_prefix("Paper: ")
        yield f"Data set {number}", table.join(theirs).fillna("")


def own_table(path, quick):
    """A random eighth of the readings is held out. The exact process limits them to thousands."""
    data = sb.read(path)
    is_held_out = np.random.default_rng(0).random(len(data)) < 1 / 8
    dnngp = sb.DNNGP(f"`{data.value}` ~ 1", process="latent", site_effect=False)
    return compare(dnngp, data.subset(~is_held_out), data.to_frame()[is_held_out], {}, quick)


def as_markdown(title, table):
    rows = [["", *table.columns], ["---"] * (table.shape[1] + 1), *table.itertuples()]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    options = parse_options(
        parser,
        "dnngp_table1",
        argv,
        quick="one small data set, short chains",
        data="compare the models on these readings instead",
    )
    tables = simulated_tables(options.quick)
    if options.data:
        tables = [(options.data.name, own_table(options.data, options.quick))]
    results = {}
    for title, table in tables:
        results[title] = table
        print(as_markdown(title, table), flush=True)
    text = "\n".join(as_markdown(title, table) for title, table in results.items())
    (options.out / "table1.md").write_text(text, encoding="utf-8")
    return results


if __name__ == "__main__":
    main()
