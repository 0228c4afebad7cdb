description: A Bermudan put spread, hedged with a short position of at most 0.6 shares
problem:
  x0: 42
  maturity: 1
  parameters:
    limit: 0.6
  dynamics: {type: black_scholes, mu: 0.07, sigma: 0.2}
  driver: {type: differential_rates, lend: 0.06}
  events:
    - type: exercise
      pays: clip(40 - x, 0, 8)
      at: monthly
  payoff: clip(40 - x, 0, 8)
  constraint: {type: box, lower: -limit, upper: inf}
time:
  dates: 1 # and those of the events
