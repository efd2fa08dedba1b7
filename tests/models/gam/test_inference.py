import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stbayes as sb
from stbayes.samplers.export import import_arviz


@pytest.fixture(scope="module")
def model(network):
    formula = "y ~ kind + s(day, bs='cr') + s(x, by=kind) + te(lon, lat, k=3) + s(station, bs='re')"
    return sb.GAM(formula, ar1=0.6).fit(network)


def test_parametric_tests_equal_least_squares(network):
    table, line = (
        sb.GAM("y ~ w").fit(network).summary().parametric,
        stats.linregress(network["w"], network["y"]),
    )
    assert table.loc["w", ["estimate", "se", "p_value"]].tolist() == pytest.approx(
        [line.slope, line.stderr, line.pvalue]
    )
    assert table.loc["Intercept", "estimate"] == pytest.approx(line.intercept)


def test_the_summary_reports_the_fit(model):
    summary = model.summary()
    assert list(summary.smooth.index) == list(model.term_edf_)
    assert (summary.smooth.loc[["s(day)", "s(station)"], "p_value"] < 1e-10).all()
    for text in ("AR(1) errors (0.6)", "kind[urban]", "s(x):kindrural", "AIC", "REML converged"):
        assert text in str(summary)
    assert model.coef_names_[-1] == "s(station)[S24]"
    assert len(model.coef_names_) == len(model.coef_)


@pytest.mark.slow
def test_null_terms_are_rejected_about_as_often_as_they_should_be():
    random, values = np.random.default_rng(0), []
    for _ in range(120):
        frame = pd.DataFrame(random.normal(size=(150, 2)), columns=["x", "y"])
        frame["g"] = random.choice(list("abcdefghij"), 150)
        values.append(
            sb.GAM("y ~ s(x, bs='cr') + s(g, bs='re')").fit(frame).summary().smooth["p_value"]
        )
    for level in (0.05, 0.5):
        assert (
            np.abs((np.array(values) < level).mean(axis=0) - level)
            < 3.5 * np.sqrt(level * (1 - level) / 120)
        ).all()


def test_the_basis_check_finds_too_small_a_k():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.uniform(size=(1500, 3)), columns=[*"abc"])
    frame["y"] = np.sin(30 * frame["a"]) + frame["b"] * frame["c"] + random.normal(0, 0.3, 1500)
    small, large = (sb.GAM(f"y ~ s(a, k={k}) + te(b, c)").fit(frame).check_basis() for k in (5, 40))
    assert small.loc["s(a)", "k_index"] < 0.5 and small.loc["s(a)", "p_value"] < 0.01
    assert small.loc["te(b,c)", "p_value"] > 0.01 and (large["p_value"] > 0.01).all()


def test_partial_effects_are_the_term_alone(model):
    table = model.partial_effect("s(x):kindurban")
    others = {"Intercept", "kind", *model.term_edf_} - {"s(x):kindurban"}
    np.testing.assert_allclose(
        model.linear_predictor(table, exclude=others), table[["effect", "se"]].T
    )
    assert set(model.partial_effect("s(x):kind")["kind"]) == {"rural", "urban", "traffic"}


def test_each_term_is_plotted_with_its_band(model):
    figure = model.plot_terms()
    panels = [axes for axes in figure.axes if axes.get_title()]
    assert [axes.get_title().split(", edf")[0] for axes in panels] == list(model.term_edf_)
    table, band = model.partial_effect("s(day)"), panels[0].collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx((table["effect"] + 1.96 * table["se"]).max())


def test_posterior_draws_have_the_fitted_moments(model):
    posterior = model.to_arviz(draws=1000)["posterior"]
    draws = np.concatenate([posterior[name] for name in ("beta", *model.term_edf_)], axis=-1)
    sd = np.sqrt(model.covariance_.diagonal())
    assert np.abs((draws.mean(axis=(0, 1)) - model.coef_) / sd).max() < 4.5 / np.sqrt(4000)
    np.testing.assert_allclose(draws.std(axis=(0, 1)), sd, rtol=0.06)
    assert float(posterior["scale"].mean()) == pytest.approx(model.scale_, rel=0.005)


def test_pointwise_likelihoods_condition_on_the_other_readings(network):
    rows = network[:20].assign(y=np.exp(network["y"]), date=pd.date_range("2020", periods=20))[::-1]
    model = sb.GAM("log(y) ~ 1", ar1=0.6).fit(rows)
    data = model.to_arviz(log_likelihood=True, draws=1)
    mean, scale = (data["posterior"][name].to_numpy().flat[0] for name in ("beta", "scale"))
    covariance, z = scale * 0.6 ** np.abs(np.arange(20) - np.c_[:20]), np.log(rows["y"].to_numpy())

    def density(kept):
        return stats.multivariate_normal.logpdf(z[kept] - mean, cov=covariance[np.ix_(kept, kept)])

    expected = [density(np.arange(20)) - density(np.arange(20) != k) - z[k] for k in range(20)]
    np.testing.assert_allclose(data["log_likelihood"]["y"][0, 0], expected)
    np.testing.assert_allclose(data["observed_data"]["y"], rows["y"])


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_arviz_works_on_the_draws(network, response, family):
    az, model = import_arviz(), sb.GAM(f"{response} ~ truth + s(x, k=4)", family).fit(network[:300])
    data = model.to_arviz(log_likelihood=True, posterior_predictive=True)
    assert az.summary(data)["r_hat"].astype(float).max() < 1.02
    loo = az.loo(data)
    assert -2 * (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        model.aic_, abs=4
    )
    replicated = data["posterior_predictive"][response]
    assert float(replicated.mean()) == pytest.approx(network[response][:300].mean(), rel=0.02)
    az.plot_trace(data, var_names=["beta"])
    az.plot_rank(data, var_names=["beta"])
    if hasattr(az, "plot_ppc"):
        az.plot_ppc(data, num_pp_samples=5)
