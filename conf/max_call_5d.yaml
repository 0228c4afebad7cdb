description: A Bermudan call on the best of five assets (Becker, Cheridito and Jentzen)
problem:
  dim: 5
  x0: 100
  maturity: 3
  dynamics: {type: black_scholes, mu: -0.03, sigma: 0.2, dividend: 0.1}
  driver: {type: differential_rates, lend: 0.05}
  events:
    - {type: exercise, pays: pos(max(x) - 100), at: 9}
  payoff: pos(max(x) - 100)
  constraint: none
time:
  dates: 1 # and those of the events
