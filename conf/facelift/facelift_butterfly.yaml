description: The paper's first case, a butterfly
function:
  dim: 1
  parameters:
    limit: 0.75
  formula: pos(x - 0.8) - 2*pos(x - 1) + pos(x - 1.2)
  constraint:
    type: box
    lower: -limit / d
    upper: limit / d
  lower: 0.6
  upper: 1.4
