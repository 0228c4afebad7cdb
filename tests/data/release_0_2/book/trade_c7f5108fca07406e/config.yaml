description: A digital option
problem:
  dim: 1
  x0: 100.0
  maturity: 1.0
  parameters: {strike: 95.5, limit: 10.0}
  dynamics: {type: black_scholes, mu: 0.07, sigma: 0.25, correlation: null}
  driver: {type: differential_rates, lend: 0.03, borrow: 0.03, running: null}
  payoff: 100 * (x > strike)
  constraint: {type: box, lower: -10.0, upper: 10.0}
preset: default
seed: 0
tolerance: null
time: {dates: 1, substeps: 1}
sampling: {points: 512, branches: 4, spread: 1.0}
network: {kind: ramps, width: 4, ramps: 24}
facelift: {method: guided, inner: true, iterations: null, epsilon: null, rounds: 2, activation: silu, truncate: null, lipschitz: null}
search: {effort: 1}
dbdp: {scheme: trapezoid, iterations: null, activation: silu}
optim: {name: soap, learning_rate: null, batch_size: 512, schedule: cycle, validate_every: 100, validation_points: 10000,
  budget: 0.2}
check: {enabled: true, paths: 256, tolerance: 0.005}
trainer: {accelerator: cpu, devices: 1, num_nodes: 1, strategy: auto, precision: 32-true, threads: null, checkpoint_seconds: 30.0}
