description: A reverse convertible with a daily knock-in on the worst of five assets, hedged with at most 3 shares of each
problem:
  dim: 5
  x0: 100
  maturity: 1
  parameters:
    barrier: 70
    limit: 3
    dates: 252
  dynamics: {type: black_scholes, mu: 0.07, sigma: [0.2, 0.225, 0.25, 0.275, 0.3], correlation: 0.6, dividend: 0.02}
  driver: {type: differential_rates, lend: 0.03}
  events:
    - {type: fix, name: hit, start: 0, update: hit or min(x) < barrier, at: dates}
  payoff: where(hit, min(100, min(x)), 100)
  constraint: {type: box, lower: -limit, upper: limit}
time:
  dates: 1 # and those of the events
