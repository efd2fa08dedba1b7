"""A fitted GridSandwich's predictive distribution."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stbayes.arrays import Floats
from stbayes.formula.transforms import Transform
from stbayes.models.sandwich.array_fit import ArrayFit
from stbayes.predictive.field import Points, Randomness, Simulator
from stbayes.predictive.marginals import NormalMixture


@dataclass(frozen=True, eq=False)
class ArrayField:
    """At the rows of a table that has a column for each axis."""

    fit: ArrayFit
    noisy: bool

    @property
    def columns(self) -> Sequence[str]:
        return [axis.name for axis in self.fit.axes]

    def _positions(self, points: Points) -> Floats:
        return np.column_stack([axis.locate(points.frame[axis.name]) for axis in self.fit.axes])

    def marginal(self, points: Points) -> NormalMixture:
        mean, variance = self.fit.moments(self._positions(points))
        spread = np.sqrt(variance + self.noisy * self.fit.score.scale)
        return NormalMixture(mean[None], spread[None], Transform())

    def simulator(self, points: Points, across_space: bool) -> Simulator:
        fit, positions = self.fit, self._positions(points)

        def simulate(randomness: Randomness) -> Floats:
            surfaces = (fit.draw_coefficients(randomness.shared) for _ in range(randomness.size))
            draws = np.array([fit.at(positions, surface) for surface in surfaces])
            return randomness.local.normal(draws, self.noisy * np.sqrt(fit.score.scale))

        return simulate
