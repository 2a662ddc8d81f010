# The recipe of the shipped clarinet, on a sound font's notes at two dynamics: give --data.folder.
task: instrument
model:
  wind: true
  room: false
  lean: false
  pitches: [50, 94]
data:
  pattern: "clarinet_*"
  instrument: viola
  validation: 0.04
trainer:
  max_epochs: 5
