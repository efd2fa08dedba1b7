"""Hand either smoother's posterior to ArviZ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from stbayes.arrays import Floats
from stbayes.formula.transforms import Transform
from stbayes.memory import require_memory
from stbayes.models.sandwich.covariates import LinearPart
from stbayes.models.sandwich.solver import Score
from stbayes.samplers.export import draws_dataset, to_arviz

# The draws are independent. They are dealt into chains because ArviZ's diagnostics expect some.
_SHAPE = (4, 500)


@dataclass(frozen=True, eq=False)
class Observed:
    """Readings on the model's scale, and how to draw (size, readings) of their means."""

    name: str
    values: Floats
    transform: Transform
    draw_means: Callable[[int, np.random.Generator], Floats]
    noise_share: float  # of σ², that is left about those means


def inference_data(
    score: Score,
    linear: LinearPart | None,
    observed: Observed,
    log_likelihood: bool,
    posterior_predictive: bool,
) -> Any:
    random, name = np.random.default_rng(0), observed.name
    sigma2 = score.residual_squares / random.chisquare(max(score.residual_df, 1), _SHAPE)
    variables, coords = {"sigma2": sigma2}, {}
    if linear is not None and linear.names:
        variables["beta"] = random.multivariate_normal(linear.beta, linear.covariance, _SHAPE)
        coords["coefficient"] = linear.names
    readings = observed.transform.inverse(observed.values)
    rows = {"row": np.arange(len(readings))}
    groups = {
        "posterior": draws_dataset(variables, {"beta": ("coefficient",)}, coords),
        "observed_data": xr.Dataset({name: ("row", readings)}, rows),
    }
    if not (log_likelihood or posterior_predictive):
        return to_arviz(groups)

    require_memory(
        32.0 * sigma2.size * len(readings),
        f"{sigma2.size:,} draws of {len(readings):,} readings",
        "Leave out log_likelihood and posterior_predictive, or fit a shorter period.",
    )
    means = observed.draw_means(sigma2.size, random).reshape(*_SHAPE, -1)
    spread = np.sqrt(observed.noise_share * sigma2)[..., None]
    if log_likelihood:
        chains = [
            stats.norm.logpdf(observed.values, m, s) for m, s in zip(means, spread, strict=True)
        ]
        densities = np.array(chains) + observed.transform.log_slope(observed.values)
        groups["log_likelihood"] = draws_dataset({name: densities}, {name: ("row",)}, rows)
    if posterior_predictive:
        replicates = observed.transform.inverse(random.normal(means, spread))
        groups["posterior_predictive"] = draws_dataset({name: replicates}, {name: ("row",)}, rows)
    return to_arviz(groups)
