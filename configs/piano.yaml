# The recipe of the shipped model, on the pairs that training/render_pianos.py makes.
# On a CPU with bfloat16 instructions, --trainer.precision bf16-mixed is more than twice as fast.
model:
  kind: deep-kernel
  options: {width: 64, pedal: 32}
  learning_rate: 0.003
data:
  steps: 1000
  validation: 0.012
  gain_db: 3
trainer:
  max_epochs: 20
