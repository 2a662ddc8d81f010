# A small model on made-up music: about a minute on a CPU, with no data of your own.
model:
  kind: deep-kernel
  options: {width: 16, inducing: 16}
  learning_rate: 0.015
data:
  generate: 8
  seconds: 2.0
  batch_size: 2
  steps: 100
trainer:
  max_epochs: 3
