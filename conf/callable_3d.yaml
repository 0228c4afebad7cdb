description: A two-year note on the worst of three indices that its issuer may call, with at most 250 in cash in each
problem:
  dim: 3
  x0: 100
  maturity: 2
  parameters:
    coupon: 0.85
    coupon_barrier: 65
    barrier: 60
    limit: 250
  dynamics:
    type: black_scholes
    mu: 0.07
    sigma: [0.23, 0.22, 0.17]
    dividend: [0.005, 0.01, 0.009]
    correlation: [[1, 0.75, 0.93], [0.75, 1, 0.82], [0.93, 0.82, 1]]
  driver: {type: differential_rates, lend: 0.05}
  events:
    - {type: pay, amount: coupon * (min(x) > coupon_barrier), at: monthly}
    - {type: issuer_call, pays: 100, at: {every: monthly, start: 3M, end: 23M}}
  payoff: where(min(x) > barrier, 100, min(x))
  constraint: {type: cash, limits: {type: box, lower: -limit, upper: limit}}
time:
  dates: 1 # and those of the events
