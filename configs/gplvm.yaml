# Imamura (2017), chapter 5: the shared GPLVM.
# Give --data.folder.
model:
  kind: gplvm
  options: {frames: 5000, latents: 88, inducing: 200, spectra: 5, stack: 5}
  learning_rate: 0.02
data:
  steps: 1000
  seconds: 4.0
  validation: 0.15
