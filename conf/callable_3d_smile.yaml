description: The callable note on three indices, each with a smile of made-up quotes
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
    type: local_volatility
    mu: 0.07
    surface: [quotes/made_up_a.csv, quotes/made_up_b.csv, quotes/made_up_c.csv]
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
