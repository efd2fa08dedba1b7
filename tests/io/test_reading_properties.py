"""Any table, in any mix of dialects, reads back the same; any bytes read or raise InputError."""

import contextlib
import csv
import gzip
import io

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stbayes as sb

pytestmark = pytest.mark.filterwarnings("ignore::stbayes.DataWarning")

NAMES = st.from_regex(
    r'0[0-9]{1,4}|[A-Z][a-zäéß]{1,5}([ ,;"-][A-Z][a-z]{0,3})?_[0-9]', fullmatch=True
)
TIME_SPELLINGS = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y"]


def decimals(low, high, places):
    return st.integers(low * 10**places, high * 10**places).map(lambda whole: whole / 10**places)


@st.composite
def tables(draw):
    sites = draw(
        st.lists(NAMES, min_size=1, max_size=4, unique_by=lambda name: name.lower().lstrip("0"))
    )
    step = draw(st.sampled_from(["D", "h", "30min"]))
    start = pd.Timestamp(draw(st.dates(pd.Timestamp("1990").date(), pd.Timestamp("2030").date())))
    times = pd.date_range(start, periods=draw(st.integers(2, 6)), freq=step)
    values = decimals(-20, 3000, draw(st.integers(0, 4)))
    rows = []
    for site in sites:
        place = draw(decimals(-179, 179, 4)), draw(decimals(-80, 80, 2))
        rows += [
            (site, *place, time, draw(st.none() | values) if rows or time > start else 0.25)
            for time in times
        ]
    return pd.DataFrame(rows, columns=["station", "lon", "lat", "date", "pm10"])


@st.composite
def files(draw, table):
    """A file's bytes, and the options that its ambiguities need."""
    delimiter = draw(st.sampled_from(",;\t|"))
    mark = draw(st.sampled_from(".,"))
    gap = draw(st.sampled_from(["", "NA", "No data", "-", "-999", "n/a", "NaN"]))
    day = draw(st.sampled_from(TIME_SPELLINGS))
    ends_at_24 = draw(st.booleans())
    is_daily = (table["date"] == table["date"].dt.normalize()).all()

    def number(value):
        return gap if pd.isna(value) else f"{value:.10g}".replace(".", mark)

    def time(stamp):
        if ends_at_24 and not is_daily and stamp == stamp.normalize():
            return (stamp - pd.Timedelta(days=1)).strftime(f"{day} 24:00")
        return stamp.strftime(day if is_daily else f"{day} %H:%M")

    cells = table.assign(
        date=table["date"].map(time),
        **{name: table[name].map(number) for name in ("lon", "lat", "pm10")},
    )
    cells = cells[draw(st.permutations(list(cells.columns)))]
    case = draw(st.sampled_from([str.lower, str.upper, str.title, " {} ".format]))
    rows = draw(st.permutations(cells.to_numpy().tolist()))
    rows.insert(draw(st.integers(0, len(rows))), draw(st.sampled_from([[], [""] * 5])))
    above = draw(st.sampled_from([[], [["Air quality in 2021"], []], [["Exported", "2024-01-31"]]]))
    below = draw(st.sampled_from([[], [[], ["End"]], [["Source: the city"], [""] * 5]]))

    text = io.StringIO()
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    ending = draw(st.sampled_from(["\n", "\r\n"]))
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending)
    writer.writerows([*above, list(map(case, cells.columns)), *rows, *below])
    content = text.getvalue().encode(
        draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    )
    options = {"dayfirst": day.startswith("%d")} if day[:2] in ("%d", "%m") else {}
    return draw(st.sampled_from([bytes, gzip.compress]))(content), options


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "readings.csv"


@settings(max_examples=100)
@given(data=st.data(), table=tables())
def test_any_dialect_reads_back_the_same(path, assert_reads_as, data, table):
    content, options = data.draw(files(table))
    path.write_bytes(content)
    assert_reads_as(sb.read(path, **options), table.dropna())


SAMPLE = "Title\nstation,date,time,lon,lat,unit,pm10\n" + "".join(
    f"{site},1{day}/03/2021,0{day}:00,{lon},50.25,ppb,{day}.5\n"
    for site, lon in (("A", 7.5), ("B", 8))
    for day in (3, 4)
)
EDITS = st.tuples(
    st.integers(0, len(SAMPLE)), st.integers(0, 40), st.text(',;"\n\t -.:/<09Aä#\0', max_size=4)
)


@settings(max_examples=150)
@given(edits=st.lists(EDITS, min_size=1, max_size=3), daily=st.booleans())
def test_a_damaged_file_reads_or_raises_input_error(path, edits, daily):
    text = SAMPLE
    for start, length, insert in edits:
        text = text[:start] + insert + text[start + length // 4 ** (length % 3) :]
    path.write_bytes(text.encode())
    with contextlib.suppress(sb.InputError):
        assert "readings of" in repr(sb.read(path, daily=daily, min_hours=1))
