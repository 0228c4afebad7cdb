description: A worst-of digital on four assets, under limits in cash on each and on their sum
problem:
  dim: 4
  x0: 100
  maturity: 1
  parameters:
    single: 600
    net: 900
  dynamics: {type: black_scholes, mu: 0.07, sigma: 0.3, correlation: 0.5}
  driver: {type: differential_rates, lend: 0.03}
  payoff: 100 * (min(x) > 80)
  constraint:
    type: cash
    limits:
      - {type: box, lower: -single, upper: single}
      - {type: net, lower: -net, upper: net}
