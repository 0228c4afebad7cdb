"""Surfaces and chains as people have them."""

import datetime
import math
import time

import numpy as np
import openpyxl
import pytest
from support import call

from cbsde_pl import InputError, VolSurface
from cbsde_pl.formulas.calendar import Calendar

TENORS, YEARS, STRIKES = ["3M", "6M", "1Y"], [0.25, 0.5, 1.0], [90, 100, 110]
VOLS = [[24.5, 23.0, 22.0], [20.0, 20.5, 21.0], [18.0, 18.5, 19.5]]
QUOTES = {(t, k): VOLS[i][j] / 100 for i, k in enumerate(STRIKES) for j, t in enumerate(YEARS)}


def read(tmp_path, text, **options):
    (tmp_path / "quotes.csv").write_text(text, encoding="utf-8")
    return VolSurface.from_csv(tmp_path / "quotes.csv", **options)


def quotes_of(surface):
    """By time and strike, at a spot of 100."""
    quoted, times = surface.quoted, dict(zip(surface.values.tolist(), surface.times.tolist(), strict=True))
    strikes = (quoted.strikes * (1 if quoted.strike_unit == "level" else 100)).round(9)
    return {(times[e], k): v for e, k, v in zip(quoted.expiry, strikes, quoted.values, strict=True)}


def table(corner, across, down, cells, form="{}", between=","):
    rows = [[corner, *across], *([label, *map(form.format, row)] for label, row in zip(down, cells, strict=True))]
    return "".join(between.join(map(str, row)) + "\n" for row in rows)


def rows(header, form):
    return header + "\n" + "".join(form.format(t=t, k=k, v=v, p=100 * v) + "\n" for (t, k), v in QUOTES.items())


PERCENTS, TURNED = [f"{k}%" for k in STRIKES], np.transpose(VOLS)


@pytest.mark.parametrize(
    "text",
    [
        table("Strike", TENORS, STRIKES, VOLS, "{}%"),
        table("", TENORS, PERCENTS, VOLS),
        table("Expiry", ["90%", "ATM", "110%"], TENORS, TURNED / 100),
        table("", STRIKES, YEARS, TURNED),
        table("expiry", YEARS, STRIKES, VOLS),
        table("moneyness\\T", YEARS, [0.9, 1, 1.1], VOLS),
        table("Months / Strike (%)", STRIKES, [3, 6, 12], TURNED),
        "Index vols\nSpot;100\n\n" + table("K", TENORS, STRIKES, VOLS, between=";").replace(".", ","),
        "3M,6M,1Y,Strike,Note\n" + "".join(f"{a},{b},{c},{k},x\n" for (a, b, c), k in zip(VOLS, STRIKES, strict=True)),
        rows("expiry,strike,vol", "{t},{k},{v}"),
        rows("Implied Vol (%),Moneyness,T,Source", "{p},{k},{t},x"),
        rows("maturity,strikePrice,bid_iv,ask_iv", "{t},{k},{v},{v}"),
        rows("Time to expiry (years),K,type,impliedVolatility,volume", "{t},{k},call,{v},7"),
    ],
)
def test_every_layout_gives_the_same_quotes(tmp_path, text):
    assert quotes_of(read(tmp_path, text)) == pytest.approx(QUOTES)


def test_sequences_workbooks_and_gaps(tmp_path):
    times, strikes = zip(*QUOTES, strict=True)
    for vols in (np.array([*QUOTES.values()]), [100 * v for v in QUOTES.values()], [f"{v:%}" for v in QUOTES.values()]):
        assert quotes_of(VolSurface(times, [f"{k}%" for k in strikes], vols)) == pytest.approx(QUOTES)
    assert quotes_of(VolSurface(["6M", "1Y", 2], [90, 90, 90], [0.2, None, math.nan])) == {(0.5, 90): 0.2}
    assert quotes_of(read(tmp_path, "strike,6M,1Y\n90,,#N/A\n100,-,21\n110,0,n/a\n")) == {(1, 100): 0.21}
    book = openpyxl.Workbook()
    book.active.append([None, datetime.datetime(2027, 3, 15), datetime.datetime(2028, 1, 1)])
    book.active.append([0.9, 0.25, 0.24])
    book.active["A2"].number_format = "0%"
    book.save(tmp_path / "quotes.xlsx")
    dated = VolSurface.from_csv(tmp_path / "quotes.xlsx", "2027-01-01")
    assert quotes_of(dated.on(Calendar(), "")) == pytest.approx({(0.2, 90): 0.25, (1, 90): 0.24})
    with pytest.raises(InputError, match="was quoted on 2027-01-01"):
        dated.on(Calendar(datetime.date(2027, 1, 4)), "surface")


def chain(header, form):
    prices = [(k, call(100, k), call(100, k) - 100 + k * math.exp(-0.05)) for k in range(80, 125, 5)]
    return (
        header
        + "\n"
        + "".join(
            form.format(k=k, c=c, p=p, cb=c - 0.1, ca=c + 0.1, pb=p - 0.1, pa=p + 0.1) + "\n" for k, c, p in prices
        )
    )


CHAINS = [
    chain("expiry,strike,type,price", "1Y,{k},C,{c}\n1Y,{k},P,{p}"),
    chain("DTE,Strike,Put/Call,Last,Bid,Ask,Vol", "365,{k},Call,1,{cb},{ca},12\n365,{k},Put,1,{pb},{pa},40"),
    chain("expiry,strike,put,call", "1,{k},{p},{c}"),
    chain("[EXPIRY],[C_BID],[C_ASK],[STRIKE],[P_BID],[P_ASK]", "1,{cb},{ca},{k},{pb},{pa}"),
    chain("Expiration,Calls,Bid,Ask,IV,Strike,Puts,Bid,Ask,IV", "1,X1C,{cb},{ca},0.2,{k},X1P,{pb},{pa},0.2"),
]


@pytest.mark.parametrize("text", CHAINS)
def test_every_layout_of_a_chain_gives_the_same_prices(tmp_path, text):
    surface = read(tmp_path, text)
    quoted = surface.quoted
    right = [
        call(100, k) - (side < 0) * (100 - k * math.exp(-0.05))
        for k, side in zip(quoted.strikes, quoted.sides, strict=True)
    ]
    assert quoted.is_chain and len(right) == 18 and quoted.values == pytest.approx(right)
    assert surface.times.tolist() == [1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("", YEARS, [0.9, 1, 1.1], VOLS), "not clear whether its rows"),
        (table("", ["10D", "25D", "50D"], TENORS, VOLS), "look like times"),
        (table("Delta", TENORS, [25, 50, 75], VOLS), "Deltas"),
        (table("Call price", TENORS, STRIKES, VOLS), "corner says"),
        (table("strike", TENORS, ["-10%", "0%", "10%"], VOLS), "not distances"),
        (table("strike", TENORS, ["90%", 100, 110], VOLS), "Some strikes are percentages"),
        (table("strike", TENORS, [90, 90, 110], VOLS), "a strike twice"),
        (table("strike", ["03/04/2027", "05/06/2027", "07/08/2027"], STRIKES, VOLS), "ambiguous"),
        ("strike,3M\n90,25\n100,0.21\n110,19\n", "mix units"),
        ("strike,3M\n90,3.1\n100,2.9\n110,2.8\n", "Add a %"),
        ("strike,3M\n90,25\n100,high\n", "row 3, column 3M: 'high'"),
        ("expiry,about 90,100,110\n1Y,24,20,19\n", "headed 'about 90'"),
        ("90,24,23\n100,20,21\n", "no header"),
        ("expiry,delta,vol\n1,25,0.2\n", "Deltas"),
        (rows("expiry,strike,price", "{t},{k},{p}"), "of calls or of puts"),
        (rows("expiry,strike,vol", "{t},{k},{v}\n{t},{k},0.4"), "quoted twice"),
        (rows("ticker,expiry,strike,vol", "ABC,{t},{k},{v}\nXYZ,{t},{k},{v}"), "several assets"),
        (rows("date,expiry,strike,vol", "2027-01-04,{t},{k},{v}\n2027-01-05,{t},{k},{v}"), "2 days"),
        (chain("expiry,strike,call,put", "1,{k},{p},{c}"), "swapped"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_too_many_rows_are_refused_at_once(tmp_path):
    text, began = "expiry,strike,vol\n" + "1,100,0.2\n" * 1_000_001, time.process_time()
    with pytest.raises(InputError, match="limit of 1,000,000 rows"):
        read(tmp_path, text)
    assert time.process_time() - began < 1
