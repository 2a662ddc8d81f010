# The recipe of the shipped flute, on single notes at three dynamics: give --data.folder.
task: instrument
model:
  wind: true
  room: false
  lean: false
  pitches: [60, 96]
data:
  pattern: "flute_*"
  instrument: violin
  validation: 0.04
trainer:
  max_epochs: 5
