"""Measures of fit, which add up over partitions."""

import operator
from dataclasses import astuple, dataclass
from typing import Self

import numpy as np

from stbayes.arrays import Floats, slabs
from stbayes.models.gam.autoregression import Autoregression
from stbayes.models.gam.families.family import Family
from stbayes.models.gam.fitting.rows import Rows
from stbayes.storable import storable
from stbayes.threads import in_threads


@storable("gam-totals")
@dataclass(frozen=True)
class Totals:
    """Measures of fit. The sums of squares are weighted, and ignore any autocorrelation."""

    deviance: float = 0.0
    null_deviance: float = 0.0
    residual_squares: float = 0.0
    total_squares: float = 0.0
    log_likelihood: float = 0.0

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(operator.add, astuple(self), astuple(other)))


@dataclass(frozen=True, eq=False)
class Appraisal:
    """The fit whose totals are wanted."""

    family: Family
    coefficients: Floats
    scale: float
    ar: Floats
    mean_response: float


def appraise(rows: Rows | None, fit: Appraisal) -> Totals:
    if rows is None:
        return Totals()
    family, process = fit.family, Autoregression(fit.ar)
    predictor = rows.predictor(fit.coefficients)

    @np.errstate(all="ignore")
    def totals(own: slice) -> Totals:
        lagged = slice(max(own.start - process.order, 0), own.stop)
        y, weights, mean = (
            rows.y[lagged],
            rows.weights[lagged],
            family.link.inverse(predictor[lagged]),
        )
        if process.order and family.kind == "gaussian":
            white = process.whiten(np.sqrt(weights) * (y - mean), rows.depth[lagged])
            precisions = weights * process.filters[rows.depth[lagged], 0] ** 2 / fit.scale
            likelihood = (np.log(precisions / (2 * np.pi)) - white**2 / fit.scale) / 2
        else:
            likelihood = family.log_likelihood(y, mean, weights, fit.scale)
        terms = [
            weights * family.deviance(y, mean),
            weights * family.deviance(y, np.full(1, fit.mean_response)),
            weights * (y - mean) ** 2,
            weights * (y - fit.mean_response) ** 2,
            likelihood,
        ]
        first = own.start - lagged.start
        return Totals(*(float(values[first:].sum(where=rows.counted[own])) for values in terms))

    return sum(in_threads(totals, slabs(len(predictor), 2**15)), Totals())
