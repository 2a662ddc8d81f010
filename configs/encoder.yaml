# An encoder that learns to bow from the MFCC loss alone, on the string's own sound. For recordings, give --data.folder.
task: encoder
model:
  instrument: bowed
  controls: [force, speed, position]
  loss: mfcc
data:
  pitches: [55, 79]
trainer:
  max_epochs: 4
