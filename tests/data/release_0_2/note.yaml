description: A note on the worst of two assets, with a coupon that has memory
problem:
  valuation_date: 2026-12-18
  day_count: act/365
  maturity: 2027-12-17
  x0: [100, 95]
  parameters: {barrier: 75, call: 100, limit: 2}
  dynamics: {type: black_scholes, mu: 6%, sigma: [25%, 30%], correlation: 0.6, dividend: 2%}
  driver:
    type: differential_rates
    lend: {type: curve, times: [2027-06-17, 2027-12-17], values: [3%, 2.5%]}
  events:
    - {type: pay, amount: 4 * (1 + missed) * (min(x) > barrier), at: semiannual}
    - {type: fix, name: missed, start: 0, update: "where(min(x) > barrier, 0, missed + 1)", at: [2027-06-17]}
    - {type: knock_out, when: min(x) > call, pays: 100, at: [2027-06-17]}
  payoff: where(min(x) > barrier, 100, min(x))
  constraint: {type: box, lower: -limit, upper: limit}
time: {dates: 1, substeps: 1}
sampling: {points: 1024, branches: 4}
network: {width: 6, ramps: 8}
optim: {budget: 0.3}
check: {paths: 256}
