"""The errors and warnings that the package raises on purpose."""

import difflib
from collections.abc import Iterable


class CbsdeError(Exception):
    """Base of the errors below. The message names the cause and the remedy."""


class InputError(CbsdeError, ValueError):
    """A problem, a setting or a file is not valid."""


class NoFinitePriceError(InputError):
    """No finite capital covers the claim under the constraint."""


class MisreadError(InputError):
    """Input that plainly means something else than it says. Earlier releases priced it."""


class UnsuitableError(InputError):
    """A method cannot price a problem soundly, and another may. The message says why."""


class NotFiniteError(InputError):
    """A user's function returned NaN or an infinity."""


class RunDirectoryError(InputError):
    """A run directory holds another run, is in use, or cannot be read."""


class StorageError(CbsdeError, OSError):
    """A file could not be written. What was stored before is whole."""


class TrainingError(CbsdeError, RuntimeError):
    """A stage of the induction produced numbers that are not finite."""


class AccuracyWarning(UserWarning):
    """There is evidence that a result is less accurate than it should be."""


class ExtrapolationWarning(UserWarning):
    """A network was asked about a point outside the region where it was trained."""


def no_finite_price(where: str) -> NoFinitePriceError:
    return NoFinitePriceError(
        f"No finite price exists: {where} faster than any position allowed by the constraint can gain, so no capital "
        "covers it. Widen the constraint to the payoff's slope far from x0, or cap the payoff."
    )


def nearest(word: object, known: Iterable[str]) -> str:
    """The remedy for an unknown word."""
    known = list(known)
    close = difflib.get_close_matches(str(word).lower()[:100], known, n=1, cutoff=0.5)
    return f"Did you mean {close[0]}?" if close else f"Use one of: {', '.join(known[:40])}."
