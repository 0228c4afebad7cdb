"""What a live trade still owes: payments that are fixed but not yet made."""

import datetime
from collections.abc import Sequence

from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.formulas.scope import Scope
from cbsde_pl.formulas.user_function import UserFunction
from cbsde_pl.formulas.values import numbers
from cbsde_pl.problem.events.functions import with_values
from cbsde_pl.problem.events.observations import Observation, Payments
from cbsde_pl.problem.events.pay import Pay
from cbsde_pl.problem.events.schedule import Times


def amounts_owed(pay: Pay, pending: Sequence[Observation], x0: Tensor, scope: Scope, key: str) -> list[float]:
    """For each of ``pending``: what was stated, or else what the amount comes to, if that is known today."""
    if pay.owed is None or not pending:
        return [_known(pay, fixing, x0, scope, key) for fixing in pending]
    stated = numbers(pay.owed, f"{key}.owed").reshape(-1).tolist()
    if len(stated) != len(pending):
        raise InputError(
            f"{key}.owed has {len(stated)} entries, but what is not yet paid was fixed on "
            f"{', '.join(str(fixing.day) for fixing in pending)}. Give an amount for each."
        )
    return stated


def _known(pay: Pay, fixing: Observation, x0: Tensor, scope: Scope, key: str) -> float:
    today = fixing.day == scope.calendar.start
    amount = with_values(
        pay.amount, f"{key}.amount", scope.on({fixing.t: fixing.day or datetime.date.min}), fixing.values
    )
    names = {"x", *scope.memory}
    if isinstance(amount, UserFunction) and not amount.is_callable:
        names &= {name for formula in amount.formulas for name in formula.names}
    # Today's fixing is x0, but the memory has already moved on.
    if names - ({"x"} if today else set()):
        raise InputError(
            f"{key} was fixed on {fixing.day} and is not paid until {fixing.paid_day or f't = {fixing.paid:g}'}, so it "
            "is still owed, but its amount depends on what was fixed. State it as the event's `owed`, which may be 0."
        )
    return float(amount(fixing.t, x0[None]))


def cautions(pay: Pay, pending: Sequence[Observation], payments: Payments, key: str) -> list[str]:
    """Where the dates do not settle what is owed."""
    at, today, notes = pay.at, payments.calendar.start, []
    if pay.owed is not None and not pending:
        notes.append(f"{key}.owed is left out, as none of its dates is past and not yet paid.")
    if not isinstance(at, Times):
        return notes
    if at.before and at.before[0] != today and not payments.is_listed:
        day = at.before[1]
        if payments.is_pending(*payments.of(0, payments.calendar.time(day, key), day)):
            notes.append(
                f"{key} is counted back from its end, so nothing is taken to be owed from {day}, whose payment would "
                "still be due. Give its schedule the first fixing as a start."
            )
    if pay.owed is None and pending and pending[0].day == today and len(at.gone) == 1:
        notes.append(
            f"{key} has its first fixing on the valuation date, and that payment is counted as owed. If the trade "
            "only begins today, start with the next date. If not, state the amount as the event's `owed`."
        )
    return notes
