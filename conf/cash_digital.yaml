description: A digital option that pays 100, hedged with at most 500 in cash in the stock
problem:
  x0: 100
  maturity: 0.5
  parameters:
    strike: 100
    limit: 500
  dynamics: {type: black_scholes, mu: 0.07, sigma: 0.2}
  driver: {type: differential_rates, lend: 0.03}
  payoff: 100 * (x > strike)
  constraint:
    type: cash
    limits: {type: box, lower: -limit, upper: limit}
