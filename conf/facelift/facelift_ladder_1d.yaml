description: The paper's study of the error by round, in 1-D
function:
  dim: 1
  parameters:
    limit: 1
  formula: mean(4*(pos(x - 0.8) - pos(x - 1)) + pos(x - 1.2))
  constraint:
    type: box
    lower: -limit / d
    upper: limit / d
  lower: 0.6
  upper: 1.4
facelift:
  method: penalty
  epsilon: 1/4000
  rounds: 9
  iterations: 300
  activation: relu
network:
  kind: mlp
