import math

import pytest
from support import call, cbsde, claim, shipped

from cbsde_pl import BlackScholes, Box, Diffusion, NoFinitePriceError, reference

#: limit -> price and delta for borrowing at 5%, 7% and 9%
LADDER = {
    "inf": ((0.55827, 1.3106), (0.57314, 1.2949), (0.58739, 1.2779)),
    "3": ((0.59121, 1.2475), (0.60417, 1.2289), (0.61650, 1.2099)),
    "2": ((0.64832, 1.0936), (0.65717, 1.0759), (0.66550, 1.0590)),
    "1": ((0.73648, 0.7612), (0.73772, 0.7624), (0.73896, 0.7642)),
}


@pytest.mark.parametrize("limit", LADDER)
@pytest.mark.parametrize("column", range(3))
def test_ladder(limit, column):
    changes = (f"problem.parameters.limit={limit}", f"problem.driver.borrow={5 + 2 * column}%")
    result = cbsde("reference", "ladder_1d", *changes, "--json").json
    assert result["price"] == pytest.approx(LADDER[limit][column][0], abs=1e-4)
    assert result["delta"][0] == pytest.approx(LADDER[limit][column][1], abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "price"),
    [
        ("digital", 75.292),
        ("digital problem.constraint=none", 50.645),
        ("no_short", 0.14482),
        ("bergman", 2.95846),
        ("coupon_1d", 1.33505),
        ("coupon_1d facelift.inner=false", 1.22600),
        ("coupon_1d time.dates=10", 1.32693),
        ("coupon_1d time.dates=40", 1.33909),
        pytest.param("coupon_1d time.dates=2000", 1.34307, marks=pytest.mark.slow),
        ("coupon_1d problem.parameters.limit=2", 1.18611),
    ],
)
def test_known_prices(arguments, price):
    assert cbsde("reference", *arguments.split(), "--json").json["price"] == pytest.approx(price, abs=1e-4, rel=1e-4)


def test_the_price_converges_to_first_order_in_the_dates():
    prices = [reference(shipped("coupon_1d"), dates).price for dates in (10, 20, 40, 80)]
    gaps = [later - earlier for earlier, later in zip(prices, prices[1:], strict=False)]
    assert [gaps[0] / gaps[1], gaps[1] / gaps[2]] == pytest.approx([2, 2], abs=0.1)


def test_any_diffusion_and_driver():
    problem = claim("x^2", None, dynamics=Diffusion("-2*x", 0.5), driver="-0.1*y + 1")
    second_moment = math.exp(-4) + 0.25 * (1 - math.exp(-4)) / 4
    exact = math.exp(-0.1) * second_moment + (1 - math.exp(-0.1)) / 0.1
    assert reference(problem).price == pytest.approx(exact, abs=2e-5)


def test_a_put_with_a_limit_is_a_fraction_of_a_put_with_a_higher_strike():
    exact = 0.5 * (call(1, 2) - 1 + 2 * math.exp(-0.05))
    assert reference(claim("pos(1 - x)")).price == pytest.approx(exact, abs=2e-5)


def test_a_slope_that_outgrows_the_limit_has_no_price():
    with pytest.raises(NoFinitePriceError):
        reference(claim("pos(x - 1)", Box(-1, 1), dynamics=BlackScholes(0.1, 0.3), driver=None))


def test_a_limit_that_ties_the_assets_together_is_refused():
    outcome = cbsde("reference", "ball_2d")
    assert outcome.status == 2
    assert "ties the assets together" in outcome.err
