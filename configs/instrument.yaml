# An instrument for transfer and render --like: give --data.folder, with recordings of one player.
task: instrument
trainer:
  max_epochs: 6
