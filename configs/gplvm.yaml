# Imamura (2017), chapter 5: the shared GPLVM. The thesis takes 5,000 frames.
# Give --data.folder.
model:
  kind: gplvm
  options: {frames: 9000, latents: 88, inducing: 200}
  learning_rate: 0.02
data:
  steps: 60
  seconds: 4.0
  validation: 0.15
