description: The mean of 10 call spreads with coupons, at most 0.1 share of each asset
problem:
  dim: 10
  x0: 1
  maturity: 1
  parameters:
    limit: 1
  dynamics:
    type: black_scholes
    mu: 0.07
    sigma: 0.3
  driver:
    type: differential_rates
    lend: 0.05
    borrow: 0.05
    running: mean(4*(pos(x - 0.8) - pos(x - 1)))
  payoff: mean(4*(pos(x - 0.8) - pos(x - 1)))
  constraint:
    type: box
    lower: -limit / d
    upper: limit / d
time:
  dates: 20
