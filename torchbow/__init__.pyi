from . import accompaniment as accompaniment
from . import alignment as alignment
from . import expression as expression
from . import features as features
from . import fitting as fitting
from . import hearing as hearing
from . import io as io
from . import music as music
from . import ops as ops
from . import pitch as pitch
from . import ssm as ssm
from . import synth as synth
from . import transcription as transcription

__version__: str
__all__: list[str]
