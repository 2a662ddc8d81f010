# The recipe of the shipped model, on the pairs that training/render_pianos.py makes.
model:
  kind: deep-kernel
  learning_rate: 0.004
data:
  steps: 1000
  validation: 0.02
trainer:
  max_epochs: 11
  precision: bf16-mixed
