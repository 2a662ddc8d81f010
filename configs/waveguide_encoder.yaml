# The shipped encoders, which are shown the true controls. For the other, give --model.instrument clarinet.
task: encoder
model:
  instrument: bowed
  loss: null
  supervision: 1.0
  lead: 0.4
  level_dropout: 0.5
  learning_rate: 0.003
data:
  seconds: 0.28
  pitches: [34, 96]
  batch_size: 32
  steps: 1000
trainer:
  max_epochs: 14
