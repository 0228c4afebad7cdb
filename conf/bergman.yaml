description: Bergman's call spread under two interest rates, without a constraint
problem:
  x0: 100
  maturity: 0.25
  dynamics:
    type: black_scholes
    mu: 0.05
    sigma: 0.2
  driver:
    type: differential_rates
    lend: 0.01
    borrow: 0.06
  payoff: pos(x - 95) - 2*pos(x - 105)
  constraint: none
time:
  dates: 20
