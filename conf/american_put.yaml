description: An American put (Longstaff and Schwartz)
problem:
  x0: 36
  maturity: 1
  dynamics: {type: black_scholes, mu: 0.07, sigma: 0.2}
  driver: {type: differential_rates, lend: 0.06}
  events:
    - {type: exercise, pays: pos(40 - x), at: always}
  payoff: pos(40 - x)
  constraint: none
