"""Several limits that all hold."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from cbsde_pl.errors import InputError
from cbsde_pl.problem.constraints.base import Constraint, axis_limits
from cbsde_pl.problem.constraints.box import Box
from cbsde_pl.problem.constraints.net import Net, snapped

_MOST_ITERATIONS, _PRECISION = 1500, 1e-8
#: The directions in which extreme points are looked for, and the most that are kept.
_DIRECTIONS, _MOST_POINTS = 4096, 768


def intersection(sets: Sequence[Constraint], dim: int) -> Constraint:
    """The simplest form of the sets' intersection."""
    boxes, others = [s for s in sets if isinstance(s, Box)], [s for s in sets if not isinstance(s, Box)]
    if dim == 1:  # every set is an interval
        boxes, others = [Box(*axis_limits(s, 1, 0)) for s in sets], []
    if len(others) == 1 and not boxes:
        return others[0]
    infinite = torch.full((dim,), torch.inf, dtype=torch.float64)
    box = Box(
        functools.reduce(torch.maximum, [b.lower for b in boxes], -infinite),
        functools.reduce(torch.minimum, [b.upper for b in boxes], infinite),
    )
    if len(others) == 1 and isinstance(others[0], Net):
        return BoxAndNet(box, others[0])
    return Intersection(box, others) if others else box


class BoxAndNet(Constraint):
    """Both the support and the projection have one multiplier, in which they are piecewise linear."""

    def __init__(self, box: Box, net: Net) -> None:
        self.box, self.net, self.weights = box, net, net.cheap_directions(len(box.lower))[0]
        self._bounded = bool((box.upper - box.lower).isfinite().all())

    def cheap_directions(self, dim: int) -> Tensor:
        return self.weights[None]

    def support(self, y: Tensor) -> Tensor:
        """The least δ_box(y − λ·weights) + δ_net(λ), which is attained at a λ that makes a term 0."""
        weights, least = self.weights.to(y), self.box.support(y)
        for i in self.weights.nonzero()[:, 0].tolist():
            length = y[..., i] / weights[i]
            rest = torch.addcmul(y, length[..., None], weights, value=-1)
            least = torch.minimum(
                least, self.box.support(rest if self._bounded else snapped(rest, y)) + self.net.along(length)
            )
        return least

    def project(self, p: Tensor) -> Tensor:
        weights, box = self.weights.to(p), self.box
        net = box.project(p) @ weights
        target = net.clamp(self.net.lower, self.net.upper)
        # The net position falls as the multiplier grows, linearly between these.
        kinks = torch.cat([(p - end.to(p)) / weights for end in (box.lower, box.upper)], -1).nan_to_num(0.0, 0.0, 0.0)
        reach = 2 * (kinks.abs().amax(-1) + (net - target).abs() / weights[weights != 0].square().min())[..., None]
        kinks = torch.cat([-reach, kinks.sort(-1).values, reach], dim=-1)
        excess = torch.stack([box.project(p - k[..., None] * weights) @ weights - target for k in kinks.unbind(-1)], -1)
        right = (excess > 0).sum(-1, keepdim=True).clamp(1, kinks.shape[-1] - 1)
        (a, b), (high, low) = ((part.gather(-1, right - 1), part.gather(-1, right)) for part in (kinks, excess))
        length = torch.lerp(a, b, (high / (high - low)).nan_to_num(0.0, 0.0, 0.0))
        return box.project(p - (length * weights).masked_fill((net == target)[..., None], 0.0))

    def __repr__(self) -> str:
        return f"[{self.box!r}, {self.net!r}]"


class Intersection(Constraint):
    """Of a box and any other sets. A search chooses its moves by extreme points that were found beforehand."""

    iterative = True

    def __init__(self, box: Box, others: Sequence[Constraint]) -> None:
        self.sets, dim = [*others, box], len(box.lower)
        axes = torch.eye(dim, dtype=torch.float64)
        reach = torch.stack([s.support(torch.cat([axes, -axes])) for s in self.sets]).amin(0)
        self._radius = float(reach[reach.isfinite()].max()) if reach.isfinite().any() else 0.0
        if not self._radius or self._furthest(torch.cat([axes, -axes])).abs().max() > 1e3 * dim * self._radius:
            raise InputError(
                "This list of limits leaves a holding unbounded. Add a Box that bounds every asset, generously if "
                "need be. Only boxes with a single Net may be open."
            )
        self._points, self._complete = self._extreme_points(dim)

    def cheap_directions(self, dim: int) -> Tensor:
        return torch.cat([s.cheap_directions(dim) for s in self.sets])

    def quick_support(self, y: Tensor) -> Tensor:
        points = self._points.to(y)
        blocks = y.reshape(-1, y.shape[-1]).split(max(1, 2**17 // len(points)))
        return torch.cat([(block @ points.T).amax(1) for block in blocks]).view(y.shape[:-1])

    def support(self, y: Tensor) -> Tensor:
        quick = self.quick_support(y)
        return quick if self._complete else torch.maximum(quick, (self._furthest(y) * y).sum(-1))

    def project(self, p: Tensor) -> Tensor:
        """By the alternating direction method of multipliers, with a copy of the point for each set."""
        target = p.reshape(-1, p.shape[-1])
        point = self.sets[-1].project(target)
        slack = torch.stack([(s.project(point) - point).abs().amax(1) for s in self.sets]).amax(0)
        rows = (slack > 0).nonzero()[:, 0]
        pull = 1 / (1 + target[rows].norm(dim=1, keepdim=True) / self._radius)
        now, duals = 0 * point[rows], point.new_zeros(len(self.sets), len(rows), point.shape[1])
        for iteration in range(1, _MOST_ITERATIONS + 1):
            if not len(rows):
                break
            copies = torch.stack([s.project(now + dual) for s, dual in zip(self.sets, duals, strict=True)])
            before, now = now, (pull * target[rows] + (copies - duals).sum(0)) / (pull + len(self.sets))
            duals += now - copies
            if iteration % 20 == 0:
                point[rows] = now
                moving = ((now - copies).abs().amax(0) + (now - before).abs()).amax(1) > _PRECISION * self._radius
                rows, pull, now, duals = rows[moving], pull[moving], now[moving], duals[:, moving]
        for s in self.sets * 10:  # what the iteration leaves outside
            point = s.project(point)
        return point.view_as(p)

    def _furthest(self, y: Tensor) -> Tensor:
        return self.project(1e7 * self._radius * torch.nn.functional.normalize(y, dim=-1, eps=1e-300))

    def _extreme_points(self, dim: int) -> tuple[Tensor, bool]:
        """The points (k, d) that directions most often lead to, and whether fresh directions lead to no others."""
        generator = torch.Generator().manual_seed(0)
        y = torch.randn(_DIRECTIONS, dim, dtype=torch.float64, generator=generator)
        y[::4], y[1::4] = y[::4].abs(), -y[1::4].abs()  # the moves of most claims have one sign
        found, known = self._furthest(y), _DIRECTIONS * 7 // 8
        _, kinds, counts = (
            (found[:known] / self._radius).round(decimals=4).unique(dim=0, return_inverse=True, return_counts=True)
        )
        means = found.new_zeros(len(counts), dim).index_add_(0, kinds, found[:known]) / counts[:, None]
        points = torch.cat([means[counts.argsort(descending=True, stable=True)[:_MOST_POINTS]], 0 * y[:1]])
        exact = (found * y).sum(1)[known:]
        return points, bool((exact - (y[known:] @ points.T).amax(1)).max() <= 1e-5 * exact.max())

    def __repr__(self) -> str:
        return repr(self.sets)
