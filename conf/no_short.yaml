description: A butterfly, with no short sales and at most half a share
problem:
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
  payoff: pos(x - 0.8) - 2*pos(x - 1) + pos(x - 1.2)
  constraint:
    type: box
    lower: 0
    upper: 0.5
time:
  dates: 20
