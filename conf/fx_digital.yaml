description: A currency digital that pays a million, with a foreign rate and a limit in units of the currency
problem:
  x0: 1.1
  maturity: 0.5
  parameters:
    strike: 1.12
    limit: 2e7
  dynamics: {type: black_scholes, mu: 0.02, sigma: 0.09, dividend: 0.02}
  driver: {type: differential_rates, lend: 0.04}
  payoff: 1e6 * (x > strike)
  constraint: {type: box, lower: -limit, upper: limit}
