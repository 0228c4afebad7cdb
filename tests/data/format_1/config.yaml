description: The mean of two ladders, holdings in the Euclidean unit ball
problem:
  dim: 2
  x0: 1.0
  maturity: 1.0
  parameters: {}
  dynamics: {type: black_scholes, mu: 0.07, sigma: 0.3, correlation: null}
  driver: {type: differential_rates, lend: 0.05, borrow: 0.05, running: null}
  payoff: mean(4*(pos(x - 0.8) - pos(x - 1)) + pos(x - 1.2))
  constraint: {type: ball, radius: 1.0}
preset: default
seed: 0
time: {dates: 1, substeps: 1}
sampling: {points: 256, branches: null, spread: 1.0}
network: {kind: ramps, width: 4, ramps: 6}
facelift: {method: guided, inner: true, iterations: null, epsilon: null, rounds: 2, activation: silu, truncate: null, lipschitz: null}
search: {effort: 1}
dbdp: {scheme: trapezoid, iterations: null, activation: silu}
optim: {name: soap, learning_rate: null, batch_size: 512, schedule: cycle, validate_every: 100, validation_points: 10000,
  budget: 0.1}
check: {enabled: true, paths: 64, tolerance: 1.0}
trainer: {accelerator: cpu, devices: 1, num_nodes: 1, strategy: auto, precision: 32-true, threads: null, checkpoint_seconds: 30.0}
