description: A digital under stochastic volatility, hedged with at most 10 shares
problem:
  x0: [100, 0.0175]
  maturity: 1
  parameters:
    limit: 10
  dynamics: {type: heston, mu: 0.04, kappa: 1.5768, theta: 0.0398, xi: 0.5751, rho: -0.5711}
  driver: {type: differential_rates, lend: 0}
  payoff: 100 * (x[0] > 100)
  constraint: {type: box, lower: -limit, upper: limit}
