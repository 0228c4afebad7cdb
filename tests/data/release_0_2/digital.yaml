description: A digital option
problem:
  x0: 100
  maturity: 0.5
  parameters: {strike: 100, limit: 5}
  dynamics: {type: black_scholes, mu: 7%, sigma: 20%}
  driver: {type: differential_rates, lend: 3%}
  payoff: 100 * (x > strike)
  constraint: {type: box, lower: -limit, upper: limit}
time: {dates: 1, substeps: 1}
sampling: {points: 512, branches: 4}
network: {width: 4, ramps: 24}
optim: {budget: 0.2}
check: {paths: 256}
