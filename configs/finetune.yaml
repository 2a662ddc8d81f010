# The shipped model, fitted to another piano: give --data.folder.
model:
  start_from: default
  learning_rate: 0.0015
data:
  steps: 500
trainer:
  max_epochs: 3
