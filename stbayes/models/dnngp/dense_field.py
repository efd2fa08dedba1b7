"""The comparators' posterior predictive distribution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stbayes.arrays import Floats
from stbayes.memory import require_memory
from stbayes.models.dnngp.components import ComponentField
from stbayes.models.dnngp.dense import Dense, factorise, ordered_places
from stbayes.models.dnngp.process import Process
from stbayes.predictive.field import Points, Randomness, Simulator
from stbayes.predictive.marginals import NormalMixture


@dataclass(frozen=True, eq=False)
class DenseField(ComponentField):
    likelihood: Callable[[Process], Dense]

    def _normal(self, points: Points, process: Process, joint: bool) -> tuple[Floats, Floats]:
        """The mean given θ, and the covariance matrix or only its diagonal."""
        readings, regression = self.problem.readings, self.problem.regression
        dense, matrix = self.likelihood(process), readings.design.matrix(points.frame)
        places = np.column_stack([readings.embed(points.coords)[points.place], points.days])
        across = dense.covariance(ordered_places(self.problem), places)
        weights, collapsed = dense.solve(across), dense.collapse()
        kriged = weights.T @ regression.columns
        lever = matrix @ regression.to_beta - kriged[:, :-1]
        mean = matrix @ regression.origin + readings.design.offset(points.frame)
        mean += kriged[:, -1] + lever @ collapsed.mean
        total, lever = process.sigma2 + self.of_reading * process.tau2, lever @ collapsed.root
        if not joint:
            return mean, total - (across * weights).sum(axis=0) + (lever**2).sum(axis=1)
        prior = dense.covariance(places, places)
        np.fill_diagonal(prior, total)
        return mean, prior - across.T @ weights + lever @ lever.T

    def marginal(self, points: Points) -> NormalMixture:
        normals = [self._normal(points, process, joint=False) for process in self._processes]
        means, variances = map(np.array, zip(*normals, strict=True))
        transform = self.problem.readings.design.formula.transform
        return NormalMixture(means, np.sqrt(np.maximum(variances, 0)), transform)

    def simulator(self, points: Points, across_space: bool) -> Simulator:
        require_memory(
            8.0 * len(self._processes) * len(points) ** 2,
            f"Exact joint draws at {len(points):,} points",
            "Ask for fewer points, or use DNNGP.",
        )
        normals = []
        for process in self._processes:
            mean, covariance = self._normal(points, process, joint=True)
            normals.append((mean, factorise(covariance, process.jitter)))

        def simulate(randomness: Randomness) -> Floats:
            component = randomness.shared.integers(len(normals), size=randomness.size)
            draws = randomness.local.standard_normal((randomness.size, len(points)))
            for k, (mean, root) in enumerate(normals):
                draws[component == k] = mean + draws[component == k] @ root.T
            return self.problem.readings.design.formula.transform.inverse(draws)

        return simulate
