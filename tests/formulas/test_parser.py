import math
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from cbsde_pl import InputError
from cbsde_pl.formulas.parser import Formula

X = torch.tensor([[0.5, 2.0, 1.0]], dtype=torch.float64)


def value(text, **parameters):
    return Formula(text, ("x",), parameters).evaluate(x=X)[0].tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*3 - 4/8", [6.5]),
        ("-2^2", [-4]),
        ("2**3**2", [512]),
        ("2^-1", [0.5]),
        ("5% + -.5 + 1e1", [9.55]),
        ("3 − 2×x[0]", [2]),
        ("x^2", [0.25, 4, 1]),
        ("x[-1] + sum(x[:2])", [3.5]),
        ("max(x) - min(x) + MEAN(x)", [1.5 + 3.5 / 3]),
        ("max(x - 1, 0)", [0, 1, 0]),
        ("0.7 < x <= 1", [0, 0, 1]),
        ("(x > 0.7) & (x < 2) | (x == 0.5)", [1, 0, 1]),
        ("not x[0] > 1 and x[1] > 1", [1]),
        ("where(x > 1, x, -1)", [-1, 2, -1]),
        ("dot([1, 2, 3], x) + norm(x)", [7.5 + math.sqrt(5.25)]),
        ("clip(x, 0.6, 1.5) * d", [1.8, 4.5, 3]),
        ("log(e) + ncdf(0) + prod(x)", [2.5]),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


def test_parameters_may_be_numbers_or_lists():
    assert value("dot(w, x) - k", w=[1, 0, 2], k=0.5) == [2]


def test_a_formula_survives_pickling():
    assert pickle.loads(pickle.dumps(Formula("k*x[1]", ("x",), {"k": 3}))).evaluate(x=X).item() == 6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "unknown function"),
        ("x.shape", "expected an operator"),
        ("lambda: 1", "unknown name"),
        ("poss(x)", "Did you mean pos"),
        ("2x", "expected an operator"),
        ("pos(x - 0,3)", "decimals with a point"),
        ("0,3", "decimal comma"),
        ("(x", r"expected '\)'"),
        ("x[3]", "3 assets"),
        ("x[0.5]", "whole number"),
        ("x + [1, 2]", "do not combine"),
        ("", "found the end"),
        ("(" * 60 + "x" + ")" * 60, "limit"),
        ("-" * 5000 + "x", "limit"),
        ("x+" * 20000 + "x", "limit"),
    ],
)
def test_errors(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


def test_an_error_points_at_its_place():
    with pytest.raises(InputError) as caught:
        value("pos(x - 1) + strik")
    _, shown, pointer = str(caught.value).splitlines()
    assert shown[pointer.index("^") :] == "strik"


def test_a_tower_of_powers_overflows_at_once_and_a_long_sum_does_not_recurse():
    assert value("9**9**9**9") == [math.inf]
    assert value("+".join(["1"] * 9000)) == [9000]


PIECES = [
    *"x()[],:+-*/^<>=!&|%. 0129",
    "**",
    "pos",
    "max",
    "where",
    "clip",
    "dot",
    "not",
    "and",
    "1e9",
    "x[",
    "é",
    "\n",
]


@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join) | st.text(max_size=20))
@settings(max_examples=1500)
def test_any_text_gives_values_or_an_input_error(text):
    try:
        result = value(text)
    except InputError as error:
        assert "formula" in str(error)
    else:
        assert len(result) in (1, 3)


arithmetic = st.recursive(
    st.integers(1, 9).map(str),
    lambda parts: st.tuples(parts, st.sampled_from("+-*"), parts).map(" ".join) | parts.map("-({})".format),
    max_leaves=10,
)


@given(arithmetic)
def test_precedence_is_that_of_python(text):
    assert value(text) == [eval(text)]
