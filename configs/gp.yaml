# Imamura (2017), chapter 4: exact GP regression.
# Give --data.folder.
model:
  kind: gp
  options: {frames: 5000, spectra: 1}
  learning_rate: 0.02
data:
  steps: 30
  seconds: 4.0
  validation: 0.15
