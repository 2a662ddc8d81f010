# Imamura (2017), chapter 4: exact GP regression. The thesis takes 5,000 frames.
# Give --data.folder.
model:
  kind: gp
  options: {frames: 9000}
  learning_rate: 0.02
data:
  steps: 30
  seconds: 4.0
  validation: 0.15
