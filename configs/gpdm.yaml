# Imamura (2017), chapter 6: the online shared GPDM. The thesis keeps 1,000 basis vectors.
# Give --data.folder.
model:
  kind: gpdm
  options: {frames: 5000, capacity: 200, spectra: 5, stack: 5}
data:
  steps: 50
  seconds: 4.0
  validation: 0.15
