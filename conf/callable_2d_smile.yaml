description: A note on the worse of two indices that its issuer may call, with smiles of made-up quotes
problem:
  valuation_date: 2027-01-15
  maturity: 2028-07-17
  day_count: act/365
  calendar: XNYS
  names: [Large, Small]
  x0: [100, 100]
  parameters: {coupon: 2.25, barrier: 65}
  dynamics: {type: local_volatility, mu: 7%, correlation: 0.8, surface: [quotes/made_up_b.csv, quotes/made_up_a.csv]}
  driver: {type: differential_rates, lend: 4%}
  events:
    - {type: pay, amount: coupon * (min(x) >= barrier), at: {every: quarterly, start: 2027-04-17, roll: following}}
    - {type: issuer_call, pays: 100, at: [2027-07-19, 2027-10-18, 2028-01-18, 2028-04-17]}
  payoff: where(min(x) >= barrier, 100, min(x))
  constraint: {type: cash, limits: {type: box, lower: -150, upper: 150}}
