# The recipe of the shipped violin, on two movements of Bach from one concert: give --data.folder.
task: instrument
model:
  room: true
  lean: false
data:
  pattern: "violin_*"
  instrument: violin
  validation: 0.04
trainer:
  max_epochs: 7
