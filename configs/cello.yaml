# The recipe of the shipped cello, on single notes at four dynamics: give --data.folder.
task: instrument
model:
  room: false
  lean: false
data:
  pattern: "cello_*"
  instrument: cello
  validation: 0.04
trainer:
  max_epochs: 15
