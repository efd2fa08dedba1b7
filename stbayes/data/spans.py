"""The times within a period, which may reach beyond the data."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from stbayes.data.clock import NUMERIC, STANDARD, Clock
from stbayes.errors import InputError
from stbayes.memory import require_memory


def _bound(clock: Clock, text: str, is_end: bool) -> Any:
    """As an end, "2005-03" reaches to the end of March."""
    try:
        if clock.calendar == NUMERIC:
            return float(text)
    except ValueError:
        raise InputError(f"The data's times are numbers, but {text!r} is not.") from None
    time = clock.conform(text)[0]
    if is_end and clock.calendar == STANDARD and ":" not in text:
        return clock.conform(pd.Period(text).end_time.floor("s"))[0]
    return time


def times_between(known: pd.Index, step: float, start: str | None, end: str | None) -> pd.Index:
    """The known times in a period, continued at the usual step where it reaches beyond them."""
    clock = Clock.starting_at(known)
    first = known[0] if start is None else _bound(clock, start, False)
    last = known[-1] if end is None else _bound(clock, end, True)
    days, (low, high) = clock.days(known), clock.days([first, last])
    require_memory(
        100 * (high - low) / step, f"Every step from {first} to {last}", "Check the two times."
    )
    margin = 1e-9 * step
    before = np.arange(np.ceil(low / step - 1e-9), min(np.floor(high / step + 1e-9), -1) + 1)
    after = np.arange(
        max(np.ceil((low - days[-1] - margin) / step), 1), (high - days[-1] + margin) / step
    )
    times = known[(days >= low - margin) & (days <= high + margin)]
    if len(before) + len(times) + len(after) == 0:
        raise InputError(f"There is no time from {first} to {last}. Check their order.")
    earlier, later = (
        [_stepped(at, int(k), step) for k in ks]
        for at, ks in ((known[0], before), (known[-1], after))
    )
    return clock.conform([*earlier, *times, *later])


def _stepped(time: Any, count: int, step: float) -> Any:
    if isinstance(time, pd.Timestamp) and 28 <= step <= 31:
        return time + pd.DateOffset(months=count)
    if isinstance(time, pd.Timestamp) and step.is_integer():
        return time + pd.DateOffset(days=count * int(step))  # by the local clock
    if isinstance(time, pd.Timestamp) or hasattr(time, "calendar"):
        return time + datetime.timedelta(seconds=round(count * step * 86400, 3))
    return time + count * step
