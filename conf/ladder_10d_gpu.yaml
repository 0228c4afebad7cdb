description: ladder_10d on 8 GPUs, with more points and larger batches
problem:
  dim: 10
  x0: 1
  maturity: 1
  parameters:
    limit: 1
  dynamics:
    type: black_scholes
    mu: 0.07
    sigma: 0.3
  driver:
    type: differential_rates
    lend: 0.05
    borrow: 0.05
  payoff: mean(4*(pos(x - 0.8) - pos(x - 1)) + pos(x - 1.2))
  constraint:
    type: box
    lower: -limit / d
    upper: limit / d
time:
  dates: 20
sampling:
  points: 262144
optim:
  batch_size: 16384
check:
  paths: 262144
trainer:
  accelerator: cuda
  devices: 8
  strategy: ddp
