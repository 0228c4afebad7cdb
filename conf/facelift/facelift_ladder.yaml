description: The paper's second case, the ladder
function:
  dim: 1
  parameters:
    limit: 2
  formula: mean(4*(pos(x - 0.8) - pos(x - 1)) + pos(x - 1.2))
  constraint:
    type: box
    lower: -limit / d
    upper: limit / d
  lower: 0.6
  upper: 1.4
