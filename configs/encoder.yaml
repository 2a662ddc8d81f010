# An encoder that learns to bow from the MFCC loss alone, on the string's own sound. For recordings, give --data.folder.
task: encoder
model:
  instrument: bowed
  controls: [force, speed, position]
  loss: mfcc
  lead: 0  # so that it hears the attacks, which tell most about the force
data:
  pitches: [55, 79]
trainer:
  max_epochs: 8
  gradient_clip_val: 0.05  # a few chaotic notes would else decide the direction
