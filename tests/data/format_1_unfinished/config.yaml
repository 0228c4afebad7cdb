description: ''
problem:
  dim: 1
  x0: 100.0
  maturity: 0.5
  parameters: {}
  dynamics: {type: black_scholes, mu: 0.07, sigma: 0.2, correlation: null}
  driver: {type: differential_rates, lend: 0.03, borrow: 0.03, running: null}
  payoff: 100 * (x > 100)
  constraint: {type: box, lower: -5.0, upper: 5.0}
preset: default
seed: 0
time: {dates: 20, substeps: null}
sampling: {points: null, branches: null, spread: 1.0}
network: {kind: ramps, width: null, ramps: null}
facelift: {method: guided, inner: true, iterations: null, epsilon: null, rounds: 2, activation: silu, truncate: null, lipschitz: null}
search: {effort: 1}
dbdp: {scheme: trapezoid, iterations: null, activation: silu}
optim: {name: soap, learning_rate: null, batch_size: 512, schedule: cycle, validate_every: 100, validation_points: 10000,
  budget: 1.0}
check: {enabled: true, paths: null, tolerance: 0.005}
trainer: {accelerator: cpu, devices: 1, num_nodes: 1, strategy: auto, precision: 32-true, threads: null, checkpoint_seconds: 30.0}
