# A network that drives the violin from pitch and loudness: give --data.folder, with recordings of one player.
task: performer
model:
  instrument: violin
data:
  steps: 200
trainer:
  max_epochs: 10
  gradient_clip_val: 1.0
