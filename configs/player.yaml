# A player's habits, from solo recordings with or without scores of the same names: give --data.folder.
task: player
model:
  start_from: strings
  learning_rate: 0.001
trainer:
  max_epochs: 2
