"""Every plot gives a Figure, which goes to a file if it has a path and otherwise to pyplot."""

import pytest
from matplotlib import pyplot
from matplotlib.image import imread

import stbayes as sb
from tests.exact import simulate

DATA = simulate()
GRID = DATA.grid(100)
GAM = sb.GAM("pm10 ~ s(day, k=4)")
DNNGP = sb.DNNGP("pm10 ~ 1", sampler=sb.MCMC(scheme="laplace"))
PLOTS = {
    "map": lambda path: sb.plot_map(GAM.fit(DATA).predictive(GRID).mean(), GRID, path),
    "terms": lambda path: GAM.fit(DATA).plot_terms(path=path),
    "residuals": lambda path: sb.check_residuals(GAM.fit(DATA), DATA).plot(path),
    "validation": lambda path: sb.cross_validate(GAM, DATA, folds=2).plot(path),
    "correlation": lambda path: DNNGP.fit(DATA).plot_correlation(path),
    "series": lambda path: DNNGP.fit(DATA).plot_series(DATA.sites[0], path),
}


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_is_saved_or_shown(name, tmp_path):
    saved = PLOTS[name](tmp_path / "plot.png")
    assert saved.axes and not pyplot.get_fignums()
    assert imread(tmp_path / "plot.png").std() > 0
    assert PLOTS[name](None) is pyplot.gcf()
