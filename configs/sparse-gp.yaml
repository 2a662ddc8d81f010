# Imamura (2017), chapter 4, made sparse so that it can take more frames.
# Give --data.folder.
model:
  kind: sparse-gp
  options: {frames: 30000, inducing: 800, spectra: 1}
  learning_rate: 0.02
data:
  steps: 80
  seconds: 4.0
  validation: 0.15
