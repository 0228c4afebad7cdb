description: A note on the worst of two assets, with a coupon that has memory
problem:
  dim: 2
  x0: [100.0, 95.0]
  maturity: 0.9972602739726028
  parameters: {barrier: 75.0, call: 100.0, limit: 2.0}
  dynamics:
    type: black_scholes
    mu: 0.06
    sigma: [0.25, 0.3]
    correlation: 0.6
    dividend: 0.02
  driver:
    type: differential_rates
    lend:
      type: curve
      times: [0.4958904109589041, 0.9972602739726028]
      values: [0.03, 0.025]
    borrow:
      type: curve
      times: [0.4958904109589041, 0.9972602739726028]
      values: [0.03, 0.025]
    running: null
  payoff: where(min(x) > barrier, 100, min(x))
  constraint: {type: box, lower: -2.0, upper: 2.0}
  events:
  - type: pay
    amount: 4 * (1 + missed) * (min(x) > barrier)
    at: [0.4958904109589041, 0.9972602739726028]
  - type: fix
    name: missed
    start: 0.0
    update: where(min(x) > barrier, 0, missed + 1)
    at: [0.4958904109589041]
  - type: knock_out
    when: min(x) > call
    at: [0.4958904109589041]
    pays: '100'
preset: default
seed: 0
tolerance: null
time: {dates: 1, substeps: 1}
sampling: {points: 1024, branches: 4, spread: 1.0}
network: {kind: ramps, width: 6, ramps: 8}
facelift: {method: guided, inner: true, iterations: null, epsilon: null, rounds: 2, activation: silu, truncate: null, lipschitz: null}
search: {effort: 1}
dbdp: {scheme: trapezoid, iterations: null, activation: silu}
optim: {name: soap, learning_rate: null, batch_size: 512, schedule: cycle, validate_every: 100, validation_points: 10000,
  budget: 0.3}
check: {enabled: true, paths: 256, tolerance: 0.005}
trainer: {accelerator: cpu, devices: 1, num_nodes: 1, strategy: auto, precision: 32-true, threads: null, checkpoint_seconds: 30.0}
