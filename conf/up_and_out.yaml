description: An up-and-out call with a weekly barrier, hedged with a short position of at most 2 shares
problem:
  x0: 100
  maturity: 0.5
  parameters:
    barrier: 120
    limit: 2
    dates: 26
  dynamics: {type: black_scholes, mu: 0.07, sigma: 0.2}
  driver: {type: differential_rates, lend: 0.03}
  events:
    - {type: knock_out, when: x > barrier, at: dates}
  payoff: pos(x - 100)
  constraint: {type: box, lower: -limit, upper: inf}
time:
  dates: 1 # and those of the events
