description: A call hedged with at most 5 times wealth in the stock
problem:
  x0: 100
  maturity: 0.5
  parameters:
    strike: 100
    limit: 5
  dynamics: {type: black_scholes, mu: 0.07, sigma: 0.3}
  driver: {type: differential_rates, lend: 0.05}
  payoff: pos(x - strike)
  constraint:
    type: leverage
    limits: {type: box, lower: -inf, upper: limit}
