"""A device that computes on the CPU but refuses, as CUDA does, to mix its tensors with the CPU's.

Registering it changes torch for good, so this runs as a script. It prints the named cases' prices on both devices.
"""

import contextlib
import json
import sys
import warnings
from unittest import mock

import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import cbsde_pl
from cbsde_pl import Box, Cash, L1Ball, Net, Problem, facelift, solve
from cbsde_pl.error_bar import forward
from cbsde_pl.problem.constraints.binding import as_constraint
from cbsde_pl.problem.constraints.intersection import Intersection
from cbsde_pl.search.function_search import FunctionSearch
from cbsde_pl.search.heuristics import filled
from cbsde_pl.settings import TrainerSettings
from cbsde_pl.training import ranks

_setup_privateuseone_for_python_backend("emulated")
torch.emulated.get_amp_supported_dtype = lambda: [torch.bfloat16]
DEVICE, aten = torch.device("emulated", 0), torch.ops.aten
INDEXING = (aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default)


class Remote(torch.Tensor):
    """A tensor on the device. ``local`` holds its numbers."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, local):
        layout = (local.shape, local.stride(), local.storage_offset())
        tensor = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=local.dtype, device=DEVICE)
        tensor.local = local
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return dispatch(operator, args, kwargs or {})

    @property
    def data(self):
        return torch._C.TensorBase.data.__get__(self)

    @data.setter
    def data(self, other):
        torch._C.TensorBase.data.__set__(self, other)
        self.local = other.local

    def tolist(self):
        return self.local.tolist()

    def numpy(self, **_):
        raise TypeError("a tensor on the second device was given to NumPy")

    def __format__(self, spec):
        return format(self.local, spec)

    def __repr__(self):
        return f"Remote({self.local})"

    def __reduce_ex__(self, protocol):
        return self.local.__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = Remote(self.local.clone()).requires_grad_(self.requires_grad)
        twin._is_param = getattr(self, "_is_param", False)
        return twin


def may_mix(operator, args, hosts):
    """CUDA takes a copy, CPU indices, and a CPU scalar in pointwise arithmetic."""
    if operator is aten.copy_.default:
        return True
    if operator in INDEXING:
        return isinstance(args[0], Remote) and (len(args) < 3 or isinstance(args[2], Remote) or not args[2].ndim)
    written = operator._schema.is_mutable and any(args[0] is host for host in hosts)
    pointwise = torch.Tag.pointwise in operator.tags or operator is aten.fill_.Tensor
    return pointwise and not written and not any(host.ndim for host in hosts)


def dispatch(operator, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    remotes, hosts = ([t for t in tensors if isinstance(t, Remote) == side] for side in (True, False))
    target = kwargs.get("device")
    lands = bool(remotes) if target is None else target.type == DEVICE.type
    if not remotes and not lands:
        return operator(*args, **kwargs)
    if kwargs.get("generator") is not None or (remotes and hosts and not may_mix(operator, args, hosts)):
        raise RuntimeError(f"{operator} mixes the CPU with the second device")
    plain, keywords = tree_map_only(Remote, lambda t: t.local, (args, kwargs))
    result = operator(*plain, **keywords | ({} if target is None else {"device": torch.device("cpu")}))

    def place(output):
        for given in tensors if operator._schema.is_mutable else ():
            if getattr(given, "local", given) is output:
                if given.shape != output.shape or given.stride() != output.stride():
                    given.data = Remote(output)
                return given
        return Remote(output) if lands else output

    return tree_map_only(torch.Tensor, place, result)


class Dispatching(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return dispatch(operator, args, kwargs or {})


def copy_from(source, destination, non_blocking=False):
    getattr(destination, "local", destination).copy_(getattr(source, "local", source))
    return destination


# torch.tensor(..., device=...) goes past the dispatch mode.
LIBRARY = torch.library.Library("aten", "IMPL")
for name, kernel in {
    "_copy_from": copy_from,
    "empty.memory_format": lambda size, dtype=None, **_: Remote(torch.empty(size, dtype=dtype)),
    "empty_strided": lambda size, stride, dtype=None, **_: Remote(torch.empty_strided(size, stride, dtype=dtype)),
}.items():
    LIBRARY.impl(name, kernel, "PrivateUse1")


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


@contextlib.contextmanager
def second_device():
    def arguments(_):
        return {"accelerator": Accelerator(), "strategy": SingleDeviceStrategy(DEVICE)}

    with (
        mock.patch.object(ranks, "choose_device", lambda _: DEVICE),
        mock.patch.object(ranks.Ranks, "trainer_arguments", arguments),
        torch.autograd.set_multithreading_enabled(False),
        Dispatching(),
    ):
        yield


SMALL = {"sampling.points": 256, "sampling.branches": 2, "optim.budget": 0.02, "check.paths": 16}
PAPER = {"preset": "paper", "network.width": 8, "optim.budget": 5e-5, "optim.validation_points": 64}
TERM_SHEET = (
    "problem.parameters.dates=2",
    "problem.dynamics.sigma={times: [0.5, 1], values: [0.3, 0.4]}",
    "problem.driver.short_fee=0.05",
    "problem.constraint={type: leverage, limits: {type: ball, radius: 2}}",
)
NOTE = (
    "problem.dynamics.cash_dividends={times: [0.5], amounts: 2}",
    "problem.dynamics.quanto={rate: 0.01, fx_vol: 0.1, correlation: 0.3}",
    "problem.events=[{type: knock_in, name: hit, when: x < c, at: 2, values: {c: [80, 70]}},"
    " {type: issuer_call, pays: 97, at: [0.5], lag: 3}]",
)
SMILE = (
    "problem.dynamics={type: local_volatility, mu: 0, surface: quotes/made_up_a.csv,"
    " quanto: {rate: 0.01, fx_vol: 0.1, correlation: 0.3}}",
)
BOOK = (
    "problem.payoff=0",
    "problem.trades=[{payoff: x > 100, maturity: 0.25}, {payoff: 1, quantity: -1, "
    "events: [{type: exercise, pays: x / 100, at: [0.25]}]}]",
)
WATCHED = "problem.events=[{type: knock_out, when: x > 120, at: always}]"
LOCAL_VOLATILITY = "problem.dynamics={type: diffusion, drift: 0.05*x, vol: 0.3*sqrt(x)}"


def price(name, *overrides, **settings):
    problem = Problem.from_config(name, *overrides)
    return solve(problem, 1, 1, settings=SMALL | settings, progress=False).price


def quoted():
    """The audit's wide search takes too many small operations for the emulation."""
    problem = Problem.from_config("phoenix_2d", "problem.maturity=0.5")
    settings = SMALL | {"check.paths": 256, "check.tolerance": 1}
    with (
        mock.patch("cbsde_pl.error_bar.regret.wide_moves", lambda decision, _, x, stream: x),
        mock.patch("cbsde_pl.api.network_pricing.wide_moves", lambda decision, _, x, stream, rough: x),
        mock.patch.multiple("cbsde_pl.api.network_pricing", _MOST_LOSS=1, _FIT=1),
    ):
        return cbsde_pl.price(problem, method="network", settings=settings, progress=False).price


def limits():
    """A whole solve under these takes too many small operations for the emulation."""
    x = torch.linspace(0.5, 2, 12, dtype=torch.float64).view(4, 3).to(ranks.choose_device(TrainerSettings()))
    lists = ([Box(-1, 1), Net(-1, 1)], [Box(-1, 1), Net(-1, 1), L1Ball(2)])
    with mock.patch.object(Intersection, "_extreme_points", lambda *_: (torch.eye(3).double(), False)):
        sets = [as_constraint(Cash(limits), 3) for limits in lists]
    return sum(float(c.hedge(x, x[:, 0], x).sum() + c.support(filled(c, x[:, None])).sum()) for c in sets)


def watched_barrier():
    """Likewise, since it takes several solves."""
    x = torch.linspace(100, 160, 12, dtype=torch.float64)[:, None].to(ranks.choose_device(TrainerSettings()))
    (barrier,) = Problem.from_config("up_and_out", WATCHED)._model.watched([0, 0.25, 0.5]).events
    return float(barrier.value_before(0.25, lambda u: u[:, 0], x).sum())


def smile():
    """Likewise."""
    x = torch.linspace(80, 120, 12, dtype=torch.float64)[:, None].to(ranks.choose_device(TrainerSettings()))
    model = Problem.from_config("digital", *SMILE)._model
    moved = model.dynamics.step(0.1, x, 0.2, x / 1000, model.driver.pricing_drift(0.1, x, 0.2))
    return float(model.dynamics.to_z(0.3, moved, x).sum())


#: A new feature adds a line here.
CASES = {
    "inner facelifts": lambda: price("coupon_1d", LOCAL_VOLATILITY, **{"facelift.lipschitz": 5}),
    "two assets": lambda: price("ball_2d", "problem.dynamics.correlation=0.3", "problem.driver.borrow=0.07"),
    "lists of limits": limits,
    # A fit to fewer points moves by 2% with the last bit of x0, and so with a device's rounding.
    "many assets": lambda: price("rates_100d", "problem.dim=6", **{"sampling.points": 4096, "check.enabled": False}),
    "a factor": lambda: price("heston_digital", "problem.maturity=0.02", **{"check.enabled": False}),
    "a term sheet": lambda: price("reverse_convertible", *TERM_SHEET),
    "a callable note": lambda: price("reverse_convertible", *NOTE, "problem.constraint=none"),
    "a smile": smile,
    "a book": lambda: price("digital", *BOOK, **{"check.enabled": False}),
    "a price by a strategy": quoted,
    "a watched barrier": watched_barrier,
    "the paper's method": lambda: price("ladder_1d", **PAPER),
    "a function alone": lambda: facelift("x > 1", Box(-1, 1), 0, 2, settings=SMALL).value([0.5]).item(),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # Each operation is dear here, and a search's later rounds only repeat the first.
    refine, evolve = FunctionSearch.refine, forward.evolve
    FunctionSearch._ZOOMS, FunctionSearch.refine = 1, lambda search, moves, rounds: refine(search, moves, 1)
    forward.evolve = lambda moves, generations, stream: evolve(moves, 2, stream)
    if "--plant" in sys.argv:  # limits that stay on the CPU
        Box.project = lambda box, p: p.clamp(box.lower.to(p.dtype), box.upper.to(p.dtype))
    prices = {}
    for name, case in CASES.items():
        if name not in sys.argv:
            continue
        with second_device():
            prices[name] = [case()]
        prices[name].append(case())
    print(json.dumps(prices))
