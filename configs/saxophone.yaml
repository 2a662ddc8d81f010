# The recipe of the shipped saxophone, on single notes of an alto saxophone at two dynamics: give --data.folder.
task: instrument
model:
  wind: true
  room: false
  lean: false
  pitches: [49, 81]
data:
  pattern: "saxophone_*"
  instrument: viola
  validation: 0.04
trainer:
  max_epochs: 15
