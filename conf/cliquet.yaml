description: A one-year cliquet that pays the sum of the quarterly returns, each within ±4%, if that is positive
problem:
  valuation_date: 2027-03-31
  maturity: 2028-03-31
  day_count: act/365
  calendar: XETR
  lag: 2
  x0: 100
  parameters: {cap: 4%, local_floor: -4%}
  dynamics: {type: black_scholes, mu: 6%, sigma: 18%, dividend: 2.5%}
  driver: {type: differential_rates, lend: 2.5%}
  events:
    - type: fix
      name: total
      start: 0
      update: total + clip(x / last - 1, local_floor, cap)
      at: &resets {every: quarterly, roll: modified_following, end_of_month: true}
    - {type: fix, name: last, start: 100, update: x, at: *resets}
  payoff: 100 * pos(total)
  constraint: none
time:
  dates: 1 # and those of the events
