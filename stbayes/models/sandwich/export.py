"""Hand either smoother's posterior to ArviZ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from stbayes.arrays import Floats
from stbayes.formula.transforms import Transform
from stbayes.memory import require_memory
from stbayes.models.sandwich.covariates import LinearPart
from stbayes.models.sandwich.solver import Score
from stbayes.samplers.export import coefficient_draws, pointwise_groups, to_arviz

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


def _pointwise(
    observed: Observed,
    sigma2: Floats,
    log_likelihood: bool,
    posterior_predictive: bool,
    random: np.random.Generator,
) -> dict[str, Floats]:
    values, transform, draws = observed.values, observed.transform, {}
    require_memory(
        32.0 * sigma2.size * len(values),
        f"{sigma2.size:,} draws of {len(values):,} readings",
        "Leave out log_likelihood and posterior_predictive, or fit a shorter period.",
    )
    means = observed.draw_means(sigma2.size, random).reshape(*_SHAPE, -1)
    spread = np.sqrt(observed.noise_share * sigma2)[..., None]
    if log_likelihood:
        chains = [stats.norm.logpdf(values, m, s) for m, s in zip(means, spread, strict=True)]
        draws["log_likelihood"] = np.array(chains) + transform.log_slope(values)
    if posterior_predictive:
        draws["posterior_predictive"] = transform.inverse(random.normal(means, spread))
    return draws


def inference_data(
    score: Score,
    linear: LinearPart | None,
    observed: Observed,
    log_likelihood: bool,
    posterior_predictive: bool,
) -> Any:
    random, names = np.random.default_rng(0), linear.names if linear else []
    sigma2 = score.residual_squares / random.chisquare(max(score.residual_df, 1), _SHAPE)
    variables, draws = {"sigma2": sigma2}, {}
    if linear and names:
        variables["beta"] = random.multivariate_normal(linear.beta, linear.covariance, _SHAPE)
    if log_likelihood or posterior_predictive:
        draws = _pointwise(observed, sigma2, log_likelihood, posterior_predictive, random)
    groups = pointwise_groups(observed.name, observed.transform.inverse(observed.values), draws)
    return to_arviz({"posterior": coefficient_draws(variables, names), **groups})
