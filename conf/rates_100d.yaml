description: A spread on the best of 100 assets under two rates, without a constraint (E, Han and Jentzen)
problem:
  dim: 100
  x0: 100
  maturity: 0.5
  dynamics:
    type: black_scholes
    mu: 0.06
    sigma: 0.2
  driver:
    type: differential_rates
    lend: 0.04
    borrow: 0.06
  payoff: pos(max(x) - 120) - 2*pos(max(x) - 150)
  constraint: none
time:
  dates: 20
