"""Fine-tune the shipped piano model on your own piano.

    python examples/finetune_transcriber.py FOLDER_OF_AUDIO_AND_MIDI OUTPUT_FOLDER [STEPS]

``torchbow transcribe take.wav --model OUTPUT_FOLDER -o take.mid`` then uses it.
"""

import sys

from pytorch_lightning import Trainer

from torchbow.lightning import PianoData, PianoTask

pairs, output, steps = sys.argv[1], sys.argv[2], int([*sys.argv, 1000][3])
trainer = Trainer(max_epochs=1, default_root_dir=output, num_sanity_val_steps=0)
trainer.fit(PianoTask(start_from="default", learning_rate=1.5e-3), PianoData(pairs, steps=steps))
print({name: round(float(trainer.callback_metrics[name]), 3) for name in ("frame_f1", "note_f1")})
