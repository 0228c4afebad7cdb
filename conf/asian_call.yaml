description: A call on the mean of twelve monthly fixings
problem:
  x0: 100
  maturity: 1
  dynamics: {type: black_scholes, mu: 0.07, sigma: 0.25}
  driver: {type: differential_rates, lend: 0.03}
  events:
    - {type: fix, name: average, start: 0, update: average + x / 12, at: monthly}
  payoff: pos(average - 100)
  constraint: none
time:
  dates: 1 # and those of the events
