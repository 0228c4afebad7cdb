"""Compares schedules, payment dates and holidays with QuantLib's, which must be installed."""

import datetime
import random
from typing import Any

import QuantLib as ql

from cbsde_pl import Schedule
from cbsde_pl.formulas.business_days import BusinessDays
from cbsde_pl.formulas.calendar import Calendar
from cbsde_pl.formulas.dates import month_end

PEERS = {
    "XNYS": ql.UnitedStates(ql.UnitedStates.NYSE),
    "XFED": ql.UnitedStates(ql.UnitedStates.FederalReserve),
    "XECB": ql.TARGET(),
    "XLON": ql.UnitedKingdom(ql.UnitedKingdom.Exchange),
    "XETR": ql.Germany(ql.Germany.Xetra),
    "XSWX": ql.Switzerland(),
    "XTSE": ql.Canada(ql.Canada.TSX),
    "XASX": ql.Australia(ql.Australia.ASX),
    "BVMF": ql.Brazil(ql.Brazil.Exchange),
    "XJPX": ql.Japan(),
    "XHKG": ql.HongKong(),
    "XKRX": ql.SouthKorea(ql.SouthKorea.KRX),
    "XSHG": ql.China(ql.China.SSE),
}
ROLLS = {
    None: ql.Unadjusted,
    "following": ql.Following,
    "modified_following": ql.ModifiedFollowing,
    "preceding": ql.Preceding,
    "modified_preceding": ql.ModifiedPreceding,
}
FIRST, LAST = datetime.date(2027, 1, 1), datetime.date(2036, 12, 31)


def as_theirs(day: datetime.date) -> Any:
    return ql.Date(day.day, day.month, day.year)


def disagreements(cases: int, seed: int = 0) -> list[tuple[Any, ...]]:
    """Of random schedules and lags, on calendars whose holidays the two libraries agree on."""
    draw, found = random.Random(seed), []
    for _ in range(cases):
        codes = draw.sample(["XNYS", "XECB", "XLON"], draw.choice([1, 1, 2]))
        peer = PEERS[codes[0]] if len(codes) == 1 else ql.JointCalendar(*(PEERS[code] for code in codes))
        every, roll = draw.choice(["1W", "2W", "1M", "2M", "3M", "6M", "1Y"]), draw.choice([*ROLLS])
        forward, ends, lag = draw.random() < 0.5, "W" not in every and draw.random() < 0.3, draw.randrange(6)
        start = FIRST + datetime.timedelta(draw.randrange(1500))
        end = start + datetime.timedelta(draw.randrange(400, 1800))
        if draw.random() < 0.5:
            end = (as_theirs(start) + ql.Period(draw.randrange(1, 5), ql.Years)).to_date()
        if ends:
            start, end = (month_end(start), end) if forward else (start, month_end(end))
        calendar = Calendar.of(start - datetime.timedelta(10 * forward), "act/365", codes)
        schedule = Schedule(every, start if forward else None, end, roll, ends)
        ours = [day for day in schedule.times(calendar, 20.0, "at").days if day]
        rule = ql.DateGeneration.Forward if forward else ql.DateGeneration.Backward
        dates = ql.Schedule(
            as_theirs(start), as_theirs(end), ql.Period(every), peer, ROLLS[roll], ROLLS[roll], rule, ends
        )
        theirs = [day.to_date() for day in dates]
        if not forward:  # their first date is the start of the first period, on which nothing happens
            ours, theirs = ([day for day in days if day > max(start, theirs[0])] for days in (ours, theirs))
        paid = [peer.advance(as_theirs(day), lag, ql.Days).to_date() for day in ours]
        if ours != theirs or paid != [calendar.business.after(day, lag) for day in ours]:
            found.append(
                (codes, every, roll, forward, ends, str(start), str(end), sorted(map(str, {*ours} ^ {*theirs})))
            )
    return found


def main() -> None:
    found = disagreements(1000)
    print(f"{len(found)} of 1000 schedules differ", *found, sep="\n")
    days = [FIRST + datetime.timedelta(k) for k in range((LAST - FIRST).days + 1)]
    for code, peer in PEERS.items():
        ours = BusinessDays.of(code)
        differ = [day for day in days if ours.is_open(day) != peer.isBusinessDay(as_theirs(day))]
        for side, is_open in (("here", False), ("in QuantLib", True)):
            closed = [str(day) for day in differ if ours.is_open(day) == is_open]
            print(f"{code}: {len(closed)} days are closed only {side}", *closed[:8])


if __name__ == "__main__":
    main()
