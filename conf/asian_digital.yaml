description: A digital on the geometric mean of twelve fixings, hedged with at most 500 in cash
problem:
  x0: 100
  maturity: 1
  parameters:
    limit: 500
  dynamics: {type: black_scholes, mu: 0.07, sigma: 0.25}
  driver: {type: differential_rates, lend: 0.03}
  events:
    - {type: fix, name: growth, start: 0, update: growth + log(x / 100) / 12, at: monthly}
  payoff: 100 * (growth > 0)
  constraint:
    type: cash
    limits: {type: box, lower: -limit, upper: limit}
time:
  dates: 1 # and those of the events
