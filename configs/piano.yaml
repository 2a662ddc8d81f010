# The recipe of the shipped model, on the pairs that training/render_pianos.py makes.
model:
  kind: deep-kernel
  options: {width: 64}
  learning_rate: 0.003
data:
  steps: 500
  validation: 0.012
  gain_db: 3
trainer:
  max_epochs: 33
