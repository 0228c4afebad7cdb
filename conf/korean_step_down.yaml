description: A three-year Korean step-down autocallable on the worse of two indices, with a daily knock-in
problem:
  valuation_date: 2027-01-15
  maturity: 2030-01-15
  day_count: act/365
  calendar: [XKRX, XNYS]
  lag: 3
  x0: [410, 6200]
  parameters: {s0: [410, 6200], barrier: 50%}
  dynamics: {type: black_scholes, mu: 6%, sigma: [24%, 20%], correlation: 0.5, dividend: [2%, 1.3%]}
  driver: {type: differential_rates, lend: 3%}
  events:
    - {type: knock_in, name: hit, when: min(x / s0) < barrier, at: daily}
    - type: knock_out
      when: min(x / s0) >= level
      pays: 100 + coupon
      at: {every: 6M, start: 2027-07-15, roll: following}
      values: {level: [90%, 90%, 85%, 85%, 80%, 75%], coupon: [3, 6, 9, 12, 15, 18]}
      lag: 3
  payoff: where(hit, 100 * min(x / s0), 118)
  constraint: {type: cash, limits: {type: box, lower: -300, upper: 300}}
time:
  dates: 1 # and those of the events
