"""All that the bases need to know of the data, as a summary that adds up over partitions."""

import functools
import operator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from stbayes.arrays import Floats, slabs
from stbayes.formula import expressions
from stbayes.formula.response import on_model_scale
from stbayes.formula.syntax import Call, Node
from stbayes.models.gam.settings import Settings
from stbayes.models.gam.tables import series
from stbayes.models.gam.tables.roles import Roles
from stbayes.models.gam.tables.sketches import Sketch
from stbayes.models.gam.tables.tidying import Losses, Tidy, prior_weights
from stbayes.threads import in_threads

SAMPLE_ROWS = 50_000
# A covariate with no more distinct values than this is never rounded.
MOST_EXACT_VALUES = 20_000
_SLAB_ROWS = 2**20


@dataclass(frozen=True, eq=False)
class Values:
    """The distinct values of one or more numeric covariates, or a sample of them."""

    sketch: Sketch
    low: Floats
    high: Floats

    @classmethod
    def of(cls, columns: list[Floats]) -> Self:
        sketch = Sketch.of(
            pd.DataFrame(dict(enumerate(columns)), copy=False), MOST_EXACT_VALUES + 1
        )
        return cls(
            sketch, np.array([c.min() for c in columns]), np.array([c.max() for c in columns])
        )

    @property
    def points(self) -> Floats:
        return self.sketch.rows.to_numpy()

    def __add__(self, other: Self) -> Self:
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return type(self)(self.sketch + other.sketch, low, high)


@dataclass(frozen=True, eq=False)
class Contents:
    """What the complete rows hold."""

    sample: Sketch
    values: dict[tuple[str, ...], Values]  # by the texts of a margin's covariates
    levels: dict[str, pd.Series]  # by a factor's text
    response: Floats  # its lowest and highest, the sum of the weights, and its weighted sum

    def __add__(self, other: Self) -> Self:
        levels = {
            text: pd.concat([mine, other.levels.get(text, mine)]).drop_duplicates()
            for text, mine in self.levels.items()
        }
        ours, theirs = self.response, other.response
        extremes = [min(ours[0], theirs[0]), max(ours[1], theirs[1])]
        return type(self)(
            self.sample + other.sample,
            {texts: mine + other.values[texts] for texts, mine in self.values.items()},
            other.levels | levels,
            np.append(extremes, ours[2:] + theirs[2:]),
        )

    def is_ordered(self, text: str) -> bool:
        return text in self.levels and bool(getattr(self.levels[text].dtype, "ordered", False))

    @property
    def mean_response(self) -> float:
        return float(self.response[3] / self.response[2])


@dataclass(frozen=True, eq=False)
class Survey:
    losses: Losses
    contents: Contents | None
    edges: list[pd.DataFrame]  # for each partition, the ends of its runs of consecutive times

    def __add__(self, other: Self) -> Self:
        present = [part for part in (self.contents, other.contents) if part is not None]
        contents = functools.reduce(operator.add, present) if present else None
        return type(self)(self.losses + other.losses, contents, self.edges + other.edges)


def is_polynomial(node: Node) -> bool:
    return isinstance(node, Call) and node.function in expressions.LEARNED_FUNCTIONS


def _possible_factors(settings: Settings, site: str | None) -> dict[Node, bool]:
    """Variables that may be factors, and whether each is one even if it holds numbers."""
    found = {
        node: False for term in settings.formula.terms for node in term if not is_polynomial(node)
    }
    for smooth in settings.smooths:
        if smooth.by is not None:
            found.setdefault(smooth.by, False)
        for margin in (margin for margin in smooth.margins if margin.basis == "re"):
            found |= {node: expressions.column_names(node) == [site] for node in margin.variables}
    return found


def _describe(frame: pd.DataFrame, settings: Settings, site: str | None) -> Contents:
    values, levels = {}, {}
    for margin in (margin for smooth in settings.smooths for margin in smooth.margins):
        if margin.basis != "re" and margin.texts not in values:
            views = settings.views(margin.variables, frame)
            each = (
                Values.of([expressions.numbers(v, view) for v in margin.variables])
                for view in views
            )
            values[margin.texts] = functools.reduce(operator.add, each)
    for node, always in _possible_factors(settings, site).items():
        columns = [expressions.evaluate(node, view) for view in settings.views([node], frame)]
        expressions.reject_dates(node, columns[0])
        if always or expressions.is_factor(columns[0]):
            distinct = [pd.Series(column.unique()) for column in columns]
            levels[node.text] = pd.concat(distinct).drop_duplicates()
    y, weights = on_model_scale(settings.formula, frame), prior_weights(frame, settings.weights)
    summary = np.array([y.min(), y.max(), weights.sum(), (weights * y).sum()])
    return Contents(Sketch.of(frame[settings.columns], SAMPLE_ROWS), values, levels, summary)


def take_survey(rows: Tidy, shared: tuple[Settings, Roles]) -> Survey:
    settings, roles = shared
    frame = rows.frame
    if len(frame) == 0:
        return Survey(rows.losses, None, [frame])
    settings.family.check(on_model_scale(settings.formula, frame), settings.formula.response)
    parts = in_threads(
        lambda slab: _describe(frame.iloc[slab], settings, roles.schema.site),
        slabs(len(frame), -(len(frame) // -(len(frame) // _SLAB_ROWS + 1))),
    )
    contents = functools.reduce(operator.add, parts)
    order = settings.ar_order
    edges = series.edge_rows(frame, roles, order) if order else pd.DataFrame()
    return Survey(rows.losses, contents, [edges])
