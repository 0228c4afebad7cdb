"""Dates, tenors and day counts as they are written."""

import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbsde_pl import InputError
from cbsde_pl.formulas.calendar import Calendar
from cbsde_pl.formulas.dates import as_date, as_tenor, orders_of

DAY = datetime.date(2027, 12, 18)
FORMATS = ("%Y-%m-%d", "%Y/%m/%d 00:00:00", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%A, %d %B %Y", "%Y-%m-%dT00:00:00.000Z")


@given(st.dates(datetime.date(1990, 1, 1), datetime.date(2079, 1, 1)), st.sampled_from(FORMATS))
def test_a_date_is_read_back(day, form):
    assert as_date(day.strftime(form), "key") == day


@pytest.mark.parametrize(
    "value",
    [
        "18.12.2027",
        "18.12.27",
        "12/18/27",
        "12/18/2027 12:00:00 AM",
        "18th Dec 2027",
        np.datetime64("2027-12-18", "ns"),
    ],
)
def test_other_forms_of_a_date(value):
    assert as_date(value, "key") == DAY


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("03/04/2027", "2027-03-04 or 2027-04-03"),
        ("27-03-15", "ambiguous"),
        ("31/31/2027", "not a day"),
        ("2027-12-18 16:00", "time of day"),
        (datetime.datetime(2027, 12, 18, 12), "time of day"),
    ],
)
def test_a_date_in_doubt_is_refused(value, message):
    with pytest.raises(InputError, match=message):
        as_date(value, "key")


def test_a_column_settles_the_order_of_day_and_month():
    assert as_date("03/04/2027", "key", orders_of(["03/04/2027", "6M", "19/08/2027"], "key")).month == 4
    with pytest.raises(InputError, match="day first"):
        orders_of(["08/19/2027", "19/08/2027"], "key")


@pytest.mark.parametrize(
    ("text", "years", "day"),
    [
        ("6M", 0.5, "2027-02-28"),
        ("13d", 13 / 365, "2026-09-13"),
        ("2 weeks", 14 / 365, "2026-09-14"),
        ("1Y6M", 1.5, "2028-02-29"),
        ("1.5 Yr", 1.5, "2028-02-29"),
        ("O/N", 1 / 365, "2026-09-01"),
    ],
)
def test_tenors(text, years, day):
    assert Calendar().time(as_tenor(text), "key") == years
    assert str(Calendar.of("2026-08-31", "act/365").day(as_tenor(text))) == day


def test_day_counts_by_their_usual_names():
    names = {
        "ACT/ACT ISDA": "act/act",
        "Actual/365 (Fixed)": "act/365",
        "A360": "act/360",
        "30/360 Bond Basis": "30/360",
    }
    assert {name: Calendar.of(DAY, name).day_count for name in names} == names
    for other in ("ACT/ACT ICMA", "30E/360"):
        with pytest.raises(InputError, match="must be one of"):
            Calendar.of(DAY, other)
