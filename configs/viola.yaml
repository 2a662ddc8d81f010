# The recipe of the shipped viola, on a sound font's notes at two dynamics: give --data.folder.
task: instrument
model:
  room: false
  lean: false
data:
  pattern: "viola_*"
  instrument: viola
  validation: 0.04
trainer:
  max_epochs: 5
