description: The mean of 4 ladders, at most 1/4 share of each asset
problem:
  dim: 4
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
  payoff: mean(4*(pos(x - 0.8) - pos(x - 1)) + pos(x - 1.2))
  constraint:
    type: box
    lower: -limit / d
    upper: limit / d
time:
  dates: 20
