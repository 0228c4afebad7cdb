description: Pays 100 if the worst of three correlated assets ends above 70, with at most 10 shares of each
problem:
  x0: [100, 100, 100]
  maturity: 1
  parameters:
    barrier: 70
    limit: 10
  dynamics:
    type: black_scholes
    mu: 0.07
    sigma: [0.3, 0.25, 0.2]
    correlation: 0.6
  driver:
    type: differential_rates
    lend: 0.03
    borrow: 0.03
  payoff: 100 * (min(x) > barrier)
  constraint:
    type: box
    lower: -limit
    upper: limit
time:
  dates: 20
