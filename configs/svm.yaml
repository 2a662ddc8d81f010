# Imamura (2017), chapter 3: one RBF SVM a key. It learns before the first step.
# Give --data.folder.
model:
  kind: svm
  options: {frames: 20000, examples: 2250}
data:
  steps: 1
  seconds: 4.0
  validation: 0.15
