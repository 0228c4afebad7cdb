description: A callable barrier reverse convertible in francs on a Swiss and a US share, quanto, watched always
problem:
  valuation_date: 2027-01-15
  maturity: 2028-01-17
  day_count: act/365
  calendar: XSWX
  lag: 5
  x0: [84, 230]
  parameters: {s0: [84, 230], coupon: 8%, barrier: 65%}
  dynamics:
    type: black_scholes
    mu: 6%
    sigma: [20%, 28%]
    correlation: 0.4
    dividend: [3%, 0.5%]
    quanto: [none, {rate: 4%, fx_vol: 8%, correlation: 0.15}]
  driver: {type: differential_rates, lend: 0.5%, spread: 0.4%}
  events:
    - {type: knock_in, name: hit, when: min(x / s0) <= barrier, at: always}
    - {type: pay, amount: 100 * coupon / 4, at: {every: quarterly, start: 2027-04-15, roll: following}, lag: 5}
    - {type: issuer_call, pays: 100, at: [2027-07-15, 2027-10-15], lag: 5}
  payoff: 100 * where(hit, min(1, min(x / s0)), 1)
  constraint: {type: cash, limits: {type: box, lower: -300, upper: 300}}
time:
  dates: 1 # and those of the events
