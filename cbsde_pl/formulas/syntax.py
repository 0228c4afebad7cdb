"""The parts of a parsed formula, for those who ask what it compares with what."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

Node = Callable[[dict[str, Tensor]], Tensor]


@dataclass(frozen=True, eq=False)
class Term:
    """The text from ``start`` to ``end``, which ``run`` evaluates on variables (n, 1) or (n, d).

    ``kind`` is "number", "date", "name", "compare", "sum", "product", "neg", "list", another operator, or a
    function's name, which for `sum` is "total". ``signs`` are the operators between the ``parts``, and ``names`` all
    the names within.
    """

    kind: str
    run: Node
    start: int
    end: int
    parts: tuple["Term", ...] = ()
    signs: tuple[str, ...] = ()
    names: frozenset[str] = frozenset()

    def walk(self) -> Iterator["Term"]:
        """Itself and all within it, from left to right."""
        yield self
        for part in self.parts:
            yield from part.walk()

    def constant(self) -> Tensor:
        """Its value (1, k), if it has no variables."""
        return self.run({"x": torch.zeros(1, 1, dtype=torch.float64)})

    def uses(self, names: Collection[str]) -> bool:
        return not self.names.isdisjoint(names)

    def inequalities(self) -> list[tuple["Term", "Term"]]:
        """The two sides of each < or > of a comparison."""
        pairs = zip(self.signs, self.parts, self.parts[1:], strict=False) if self.kind == "compare" else ()
        return [(left, right) for sign, left, right in pairs if sign[0] in "<>"]

    def factors(self) -> list["Term"]:
        """Those of a product that are no divisors."""
        return [part for sign, part in zip(("*", *self.signs), self.parts, strict=True) if sign == "*"]
