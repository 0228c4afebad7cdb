description: A call across an earnings date, with the volatility as a curve
problem:
  x0: 100
  maturity: 1
  dynamics:
    type: black_scholes
    mu: 0.07
    sigma: {type: curve, times: [0.4, 0.44, 1], values: [0.15, 0.6, 0.15]}
  driver: {type: differential_rates, lend: 0.03}
  payoff: pos(x - 100)
  constraint: none
