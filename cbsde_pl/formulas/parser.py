"""Formulas such as ``mean(pos(x - 1))``, parsed against a whitelist and never passed to ``eval``.

Every value is a matrix with 1 or n rows, and with one column or one for each asset.
"""

import datetime
import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from cbsde_pl.errors import InputError, MisreadError, nearest
from cbsde_pl.formulas.calendar import Dated
from cbsde_pl.formulas.dates import DATE_IN_TEXT, as_date, refuse_a_month
from cbsde_pl.formulas.scope import Scope
from cbsde_pl.formulas.syntax import Node, Term
from cbsde_pl.formulas.values import vector
from cbsde_pl.formulas.whitelist import FUNCTIONS, OPERATORS
from cbsde_pl.input_limits import MAX_FORMULA_CHARACTERS, MAX_FORMULA_DEPTH

_TOKEN = re.compile(
    rf"(?P<date>{DATE_IN_TEXT})|"
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?%?)|(?P<name>[^\W\d]\w*)"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/^<>&|()\[\],:])|(?P<stray>\S)"
)
_TYPOGRAPHY = str.maketrans("−–×·÷", "--**/")
_CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_LEVELS = (("or", "|"), ("and", "&"), _COMPARISONS, ("+", "-"), ("*", "/"))
_KINDS = ("or", "and", "compare", "sum", "product")


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


class Formula:
    """``text`` as a function of ``variables``. ``name`` is the key that error messages blame."""

    def __init__(
        self,
        text: str,
        variables: tuple[str, ...] = (),
        parameters: Mapping[str, Any] | None = None,
        name: str = "formula",
    ) -> None:
        if len(text) > MAX_FORMULA_CHARACTERS:
            raise InputError(
                f"{name} has {len(text):,} characters, and the limit for a formula is {MAX_FORMULA_CHARACTERS:,}. "
                "Put long lists in parameters, or write a Python function."
            )
        self.text = text
        parameters = {} if parameters is None else parameters
        self.root = _Parser(text, variables, parameters, name).parse()
        self.name, self.names = name, self.root.names
        used = {key: parameters[key] for key in self.names if key in parameters}
        self._arguments = (text, variables, parameters.within(used) if isinstance(parameters, Scope) else used, name)
        if isinstance(parameters, Scope) and "t" in self.names:
            self._note_times(variables, parameters)

    def _note_times(self, variables: tuple[str, ...], scope: Scope) -> None:
        """Of the constants that t is compared with."""
        pairs = [pair for term in self.root.walk() if term.kind == "compare" for pair in itertools.pairwise(term.parts)]
        for clock, time in (*pairs, *(pair[::-1] for pair in pairs)):
            if clock.kind == "name" and clock.uses({"t"}) and not time.uses({*variables, "d"}):
                refuse_a_month(self.text[time.start : time.end], self.name, dated=bool(scope.calendar.start))
                scope.compared.setdefault(self.name, set()).update(time.constant().flatten().tolist())

    def evaluate(self, **variables: Any) -> Tensor:
        """(n, 1) or (n, d), from x and z (n, d), y (n,) and a float t. Without variables n is 1."""
        x = variables.get("x", torch.zeros(1, 1, dtype=torch.float64))
        scope = {"x": x}
        for key, value in variables.items():
            value = torch.as_tensor(value, dtype=x.dtype, device=x.device)
            scope[key] = value if value.ndim == 2 else value.reshape(-1, 1)
        result = self.root.run(scope)
        if "x" in variables and result.shape[1] not in (1, x.shape[1]):
            raise InputError(f"{self.name} gives {result.shape[1]} values for {x.shape[1]} assets.")
        return result.expand(len(x), -1)

    def renamed(self, names: Mapping[str, str]) -> "Formula":
        """With other names for some of its variables."""
        if self.names.isdisjoint(names):
            return self
        text, variables, parameters, key = self._arguments
        spelt = _TOKEN.sub(lambda token: names.get(token[0], token[0]), text)
        return Formula(spelt, tuple(names.get(name, name) for name in variables), parameters, key)

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, self._arguments


class _Parser:
    def __init__(self, text: str, variables: tuple[str, ...], parameters: Mapping[str, Any], name: str) -> None:
        self.text, self.variables, self.parameters, self.name = text, variables, parameters, name
        self.tokens = [
            _Token(str(match.lastgroup), match.group(), match.start())
            for match in _TOKEN.finditer(text.translate(_TYPOGRAPHY))
        ]
        self.tokens.append(_Token("end", "", len(text)))
        self.position = self.depth = 0
        for key in "txyz":
            if key in parameters:
                raise InputError(f"parameters.{key} would hide the variable {key}. Give the parameter another name.")

    def parse(self) -> Term:
        node = self.binary(0)
        if self.next.text == ",":
            self.fail(
                "a comma outside a function. Write a decimal point, not a decimal comma or thousands separator",
                self.next,
            )
        if self.next.kind != "end":
            self.fail(f"expected an operator such as *, but found {self.next.text!r:.30}", self.next)
        return node

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def take(self, *texts: str) -> _Token | None:
        if self.next.text not in texts:
            return None
        self.position += 1
        return self.tokens[self.position - 1]

    def expect(self, text: str) -> None:
        if not self.take(text):
            hint = ". Write decimals with a point" if self.next.text == "," else ""
            self.fail(f"expected {text!r}{hint}", self.next)

    def fail(self, cause: str, token: _Token, hint: str = "", error: type[InputError] = InputError) -> NoReturn:
        start = max(0, token.place - 50)
        excerpt = re.sub(r"\s", " ", self.text[start : token.place + 30])
        message = f"{self.name}, character {token.place + 1}: {cause}. {hint}".strip()
        raise error(f"{message}\n    {excerpt}\n    {' ' * (token.place - start)}^")

    def apply(self, function: Callable[..., Tensor], values: list[Tensor], token: _Token) -> Tensor:
        if len(values) > 1 and len(widths := {value.shape[1] for value in values} - {1}) > 1:
            self.fail(f"lists of {' and '.join(map(str, sorted(widths)))} entries do not combine", token)
        result, dtype = function(*values), values[0].dtype
        return result if result.dtype is dtype else result.to(dtype)

    def term(self, kind: str, run: Node, start: int, parts: Sequence[Term] = (), signs: Sequence[str] = ()) -> Term:
        """From ``start`` to the token that was taken last."""
        last = self.tokens[self.position - 1]
        names = frozenset([last.text] * (kind == "name")).union(*(part.names for part in parts))
        return Term(kind, run, start, last.place + len(last.text), tuple(parts), tuple(signs), names)

    def binary(self, level: int) -> Term:
        if level == len(_LEVELS):
            return self.unary()
        start, parts, tokens = self.next.place, [self.binary(level + 1)], []
        while token := self.take(*_LEVELS[level]):
            tokens.append(token)
            parts.append(self.binary(level + 1))
        first, rest = parts[0].run, [(token, part.run) for token, part in zip(tokens, parts[1:], strict=True)]
        chained = _LEVELS[level] is _COMPARISONS

        def run(scope: dict[str, Tensor]) -> Tensor:
            result = left = first(scope)
            for index, (token, node) in enumerate(rest):
                right = node(scope)
                value = self.apply(OPERATORS[token.text], [left, right], token)
                # a < b < c means a < b and b < c.
                result = self.apply(torch.mul, [result, value], token) if chained and index else value
                left = right if chained else result
            return result

        return self.term(_KINDS[level], run, start, parts, [token.text for token in tokens]) if rest else parts[0]

    def unary(self) -> Term:
        self.depth += 1
        first = self.next
        if self.depth > MAX_FORMULA_DEPTH:
            self.fail(f"nested more than {MAX_FORMULA_DEPTH} levels deep, which is the limit", first)
        if self.take("-"):
            term = self.call("neg", torch.neg, first, [self.unary()])
        elif self.take("+"):
            term = self.unary()
        elif self.take("not"):
            term = self.call("not", torch.logical_not, first, [self.binary(_LEVELS.index(_COMPARISONS))])
        else:
            term = self.indexed(self.atom())
            if token := self.take("**", "^"):
                term = self.call("pow", torch.pow, token, [term, self.unary()])
        self.depth -= 1
        return term

    def call(self, kind: str, function: Callable[..., Tensor], token: _Token, parts: list[Term]) -> Term:
        nodes, start = [part.run for part in parts], min(token.place, parts[0].start)
        return self.term(kind, lambda scope: self.apply(function, [node(scope) for node in nodes], token), start, parts)

    def indexed(self, term: Term) -> Term:
        token = self.take("[")
        if token is None:
            return term
        start = self.integer()
        sliced = self.take(":")
        stop = self.integer() if sliced else None
        if start is None and not sliced:
            self.fail("an index must be a whole number, as in x[0]", self.next)
        self.expect("]")

        def run(scope: dict[str, Tensor]) -> Tensor:
            value = term.run(scope)
            width = value.shape[1]
            picked = value[:, start:stop] if sliced else value[:, start:][:, :1]
            if picked.shape[1] == 0 or max(abs(start or 0), abs(stop or 0)) > width:
                self.fail(f"index out of range: there are {width} assets, numbered from 0", token)
            return picked

        return self.term("index", run, term.start, [term])

    def integer(self) -> int | None:
        sign = -1 if self.take("-") else 1
        if not re.fullmatch(r"[0-9]{1,9}", self.next.text):
            return None if sign == 1 else self.fail("an index must be a whole number", self.next)
        self.position += 1
        return sign * int(self.tokens[self.position - 1].text)

    def arguments(self, closing: str) -> list[Term]:
        nodes = [self.binary(0)]
        while self.take(","):
            nodes.append(self.binary(0))
        self.expect(closing)
        return nodes

    def atom(self) -> Term:
        token = self.next
        if self.take("("):
            node = self.binary(0)
            self.expect(")")
            return node
        if self.take("["):
            return self.call("list", _join, token, self.arguments("]"))
        if token.kind not in ("number", "name", "date"):
            found = repr(token.text) if token.text else "the end"
            self.fail(f"expected a number, a name or a bracket, but found {found}", token)
        self.position += 1
        if token.kind == "number":
            value = float(token.text[:-1]) / 100 if token.text[-1] == "%" else float(token.text)
            return self.term("number", _constant([value]), token.place)
        if token.kind == "date":
            return self.term("date", self.date(as_date(token.text.strip("'\""), self.name), token), token.place)
        return self.function(token) if self.take("(") else self.term("name", self.named(token), token.place)

    def date(self, day: datetime.date | None, token: _Token) -> Node:
        if day is None or not isinstance(self.parameters, Scope) or not self.parameters.calendar.start:
            self.fail(
                f"{token.text} is a date, which stands for a time and needs problem.valuation_date",
                token,
                "If it is arithmetic, put spaces around its signs.",
                MisreadError,
            )
        return _constant([self.parameters.time(day, self.name)])

    def function(self, token: _Token) -> Term:
        if token.text.lower() not in FUNCTIONS:
            self.unknown("function", token, list(FUNCTIONS))
        function, fewest, most = FUNCTIONS[token.text.lower()]
        nodes = self.arguments(")")
        if not fewest <= len(nodes) <= most:
            self.fail(f"{token.text} takes {fewest} argument(s), not {len(nodes)}. Write decimals with a point", token)
        kind = "total" if token.text.lower() == "sum" else token.text.lower()
        return self.call(kind, function, token, nodes)

    def named(self, token: _Token) -> Node:
        name = token.text
        if name in self.variables:
            return lambda scope: scope[name]
        if name in self.parameters:
            value = self.parameters[name]
            if isinstance(value, Dated) and isinstance(self.parameters, Scope) and self.parameters.calendar.start:
                return self.date(self.parameters.calendar.day(value), token)
            return _constant(vector(value, f"parameters.{name}", infinite=True).tolist())
        if name == "d" and self.variables:
            return lambda scope: scope["x"].new_full((1, 1), scope["x"].shape[1])
        if name.lower() not in _CONSTANTS:
            self.unknown("name", token, [*self.variables, *map(str, self.parameters), *_CONSTANTS])
        return _constant([_CONSTANTS[name.lower()]])

    def unknown(self, kind: str, token: _Token, known: list[str]) -> NoReturn:
        self.fail(f"unknown {kind} {token.text!r:.30}", token, nearest(token.text, known))


def _constant(values: list[float]) -> Node:
    tensor = torch.tensor([values], dtype=torch.float64)
    return lambda scope: tensor.to(scope["x"])


def _join(*parts: Tensor) -> Tensor:
    rows = max(len(part) for part in parts)
    return torch.cat([part.expand(rows, -1) for part in parts], dim=1)
