from .base import Fit as Fit
from .learned.fit import CompactFit as CompactFit
from .learned.instrument import Instrument as Instrument
from .learned.instrument import InstrumentControls as InstrumentControls
from .learned.instrument import InstrumentState as InstrumentState
from .learned.performer import Performer as Performer
from .realtime.export import export_instrument as export_instrument
from .realtime.instrument import LiveInstrument as LiveInstrument
from .realtime.reverb import LiveRoom as LiveRoom
from .reverb import Room as Room
from .synthesiser import Synthesiser as Synthesiser
from .synthesiser import SynthesiserFit as SynthesiserFit
from .violin.attack_noise import AttackPosterior as AttackPosterior
from .violin.body import Body as Body
from .violin.body import Modes as Modes
from .violin.fit import ViolinFit as ViolinFit
from .violin.model import Violin as Violin
from .violin.model import ViolinControls as ViolinControls
from .violin.model import ViolinState as ViolinState
from .waveguide.base import WaveguideState as WaveguideState
from .waveguide.bowed_string import BowedString as BowedString
from .waveguide.clarinet import Clarinet as Clarinet
from .waveguide.fit import WaveguideFit as WaveguideFit

__all__: list[str]
from .head import ControlHead as ControlHead
