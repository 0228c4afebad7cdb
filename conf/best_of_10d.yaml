description: A call spread on the best of 10 assets, at most 1 share of each
problem:
  dim: 10
  x0: 1
  maturity: 1
  dynamics:
    type: black_scholes
    mu: 0.07
    sigma: 0.3
  driver:
    type: differential_rates
    lend: 0.05
    borrow: 0.05
  payoff: 4*(pos(max(x) - 1.5) - pos(max(x) - 1.7))
  constraint:
    type: box
    lower: -1
    upper: 1
time:
  dates: 20
