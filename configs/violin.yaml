# The recipe of the shipped violin, on two movements of Bach from one concert: give --data.folder.
task: instrument
model:
  room: true
data:
  pattern: "garner_bwv1002_mov[67].mp3"
  instrument: violin
  validation: 0.04
trainer:
  max_epochs: 7
