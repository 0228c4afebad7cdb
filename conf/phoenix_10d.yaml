description: A three-year Phoenix autocallable on the worst of ten assets, hedged with at most 3 shares of each
problem:
  dim: 10
  x0: 100
  maturity: 3
  parameters:
    barrier: 70
    call: 100
    limit: 3
  dynamics:
    type: black_scholes
    mu: 0.07
    sigma: [0.2, 0.211111, 0.222222, 0.233333, 0.244444, 0.255556, 0.266667, 0.277778, 0.288889, 0.3]
    correlation: 0.6
    dividend: 0.02
  driver: {type: differential_rates, lend: 0.03}
  events:
    - {type: pay, amount: 2 * (min(x) > barrier), at: quarterly}
    - {type: knock_out, when: min(x) > call, at: quarterly, pays: 100}
  payoff: where(min(x) > barrier, 100, min(x))
  constraint: {type: box, lower: -limit, upper: limit}
time:
  dates: 1 # and those of the events
