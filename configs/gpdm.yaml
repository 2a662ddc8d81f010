# Imamura (2017), chapter 6: the online shared GPDM. The thesis keeps 1,000 basis vectors.
# Give --data.folder.
model:
  kind: gpdm
  options: {frames: 5000, capacity: 200, spectra: 1}
data:
  steps: 10
  seconds: 4.0
  validation: 0.15
