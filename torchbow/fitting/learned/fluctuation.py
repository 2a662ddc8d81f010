"""Learning how an instrument fluctuates, by the method of simulated moments.

The moments are variograms: the mean square change, over a few lags, of what the mean sound misses of a level.
The recording's are compared with those of the instrument's own sound, played in its room and analysed in the same way.
So what a room, a vibrato or the analysis itself adds is not learned a second time.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchbow._internal.tensors import windows
from torchbow.features.frames import evenly_timed
from torchbow.features.vibrato import note_spans
from torchbow.fitting.adam import Adam, descend
from torchbow.fitting.violin.paper import estimate_controls
from torchbow.fitting.violin.strings import StringAnalysis
from torchbow.music.units import hz_to_midi
from torchbow.pitch.one_voice import PitchTrack
from torchbow.synth.controls import InstrumentControls
from torchbow.synth.learned import fluctuation as model
from torchbow.synth.learned.instrument import Instrument, InstrumentState
from torchbow.synth.violin.helmholtz import helmholtz_db
from torchbow.synth.violin.model import ViolinControls

_LAGS = 2, 4, 8, 16, 50  # frames; the last reaches from note to note
_SMOOTHING = 8  # frames to either side
_PASSAGES, _PASSAGE_FRAMES, _SEAM_FRAMES = 16, 500, 40  # that are measured of a long recording
_EDGE_FRAMES = 3  # at a note's ends, which belong to its attack and release
_SOFTEST_DB, _FAINTEST_DB = -25.0, -65.0  # a frame against loud playing, and a harmonic against its frame
_LARGEST_CHANGE_DB = 14.0
_HEIGHTS, _FORCES = 3, 2  # classes of each, in which the moments are taken
_ROUNDS, _STEPS, _RATE = 3, 100, 0.08
_MODEL_ERROR, _PRIOR_SPREAD, _SLOPE_SPREAD = 0.1, 0.7, 0.15  # deviations of logarithms
_MOST_DB = 6.0
_SWEEP_LAG, _SWEEP_RIDGE = 4, 12.0  # a quarter of a vibrato's cycle; changes that the prior of no resonance is worth


class _Take(NamedTuple):
    """Frames of a recording. ``notes`` numbers those that count by their note, and is -1 elsewhere."""

    audio: Tensor
    controls: InstrumentControls
    notes: Tensor
    classes: Tensor


@torch.no_grad()
def learn_fluctuation(
    instrument: Instrument, analysis: StringAnalysis, controls: InstrumentControls, prior: model.Fluctuation | None
) -> model.Fluctuation:
    """For an instrument at the analysis's rate and level, which plays the recording from ``(strings, frames)``.

    What the recording says little about stays as in the ``prior``, or else at one dB.
    """
    player = instrument.steady()
    found = model.Fluctuation(instrument.harmonics, instrument.violin.noise_bands)
    if prior is not None:
        found.log_deviation.copy_(prior.log_deviation)
        found.slopes.copy_(prior.slopes)
    start = found.log_deviation.clone(), found.slopes.clone()
    take = _take(instrument, analysis, controls)
    if not (take.notes >= 0).any():
        return found.to(analysis.target.device)
    mean = instrument.expanded(InstrumentControls(*(control[0] for control in take.controls))).over_frames(Tensor.cpu)
    real = _analyze(take.audio, take, analysis)
    audible = _audible(real, instrument)
    real = _residual(real, mean)
    found.resonances_db.copy_(_resonances(take, real, audible))
    wanted, counts = _variograms(real, audible, take)
    places = _class_places(instrument, take)
    for number in range(_ROUNDS):
        player.fluctuation = found.to(take.audio.device)
        seed = torch.tensor(number, device=take.audio.device)
        played = player.stream(take.controls, InstrumentState(seed))[0].sum(0)[player.hop_samples :]
        own, _ = _variograms(_residual(_analyze(played, take, analysis), mean), audible, take)
        _match(found.cpu(), start, wanted, own, counts, places)
    return found.to(take.audio.device)


def _take(instrument: Instrument, analysis: StringAnalysis, controls: InstrumentControls) -> _Take:
    """All of a short recording, or passages from all over a long one. Double stops do not count."""
    frames, hop = controls.f0_hz.shape[-1], instrument.hop_samples
    index, is_inside = torch.arange(frames), torch.ones(frames, dtype=torch.bool)
    if frames > _PASSAGES * _PASSAGE_FRAMES:
        starts = torch.linspace(0, frames - _PASSAGE_FRAMES, _PASSAGES).long()
        index = (starts[:, None] + torch.arange(_PASSAGE_FRAMES)).flatten()
        is_inside = torch.arange(len(index)) % _PASSAGE_FRAMES >= _SEAM_FRAMES
    audio = pad(analysis.target, (0, frames * hop - len(analysis.target))).view(frames, hop)[index].flatten()
    controls = controls.over_frames(lambda control: control[index])
    pitch, level_db = hz_to_midi(controls.f0_hz[0]).cpu(), controls.level_db[0].cpu()
    voiced = controls.voicing.cpu() > 0.5
    notes = torch.full((len(index),), -1)
    for number, (start, stop) in enumerate(note_spans(pitch, voiced[0], instrument.frame_rate)):
        notes[start + _EDGE_FRAMES : max(stop - _EDGE_FRAMES, 0)] = number
    counts = is_inside & ~voiced[1:].any(0) & (level_db > float(instrument.loud_db) + _SOFTEST_DB)
    notes = notes.where(windows(counts, 1).all(-1), -1)
    classes = _ranked(pitch, notes >= 0, _HEIGHTS) * _FORCES + _ranked(level_db, notes >= 0, _FORCES)
    return _Take(audio[:-hop], controls, notes, classes)


def _ranked(values: Tensor, among: Tensor, classes: int) -> Tensor:
    """Each value's class, where those ``among`` them fill the classes equally."""
    edges = values[among].quantile(torch.arange(1, classes) / classes) if among.any() else values[:0]
    return torch.bucketize(values.contiguous(), edges)


def _analyze(audio: Tensor, take: _Take, analysis: StringAnalysis) -> ViolinControls:
    f0_hz, violin = take.controls.f0_hz[0], analysis.violin
    track = PitchTrack(
        evenly_timed(0, len(f0_hz), 1, violin.frame_rate, f0_hz.device), f0_hz, take.controls.voicing[0] > 0
    )
    lowest_hz = float(f0_hz.cpu()[take.notes >= 0].min())
    return estimate_controls(audio, track, violin, lowest_hz=lowest_hz, learn=False).over_frames(Tensor.cpu)


def _residual(levels: ViolinControls, mean: ViolinControls) -> ViolinControls:
    count = min(levels.playing_db.shape[-1], mean.playing_db.shape[-1])
    playing_db = levels.playing_db[:, :count] - mean.playing_db[:, :count]
    return levels._replace(playing_db=playing_db, bow_noise_db=levels.bow_noise_db - mean.bow_noise_db)


def _audible(real: ViolinControls, instrument: Instrument) -> Tensor:
    """Which harmonics count in each frame: those that are strong enough over the surrounding ones."""
    levels_db = (real.playing_db + helmholtz_db(real.playing_db.shape[-1], real.f0_hz))[:, : instrument.harmonics]
    return windows(levels_db.T, _SMOOTHING).mean(-1).T > _FAINTEST_DB


def _changes(values: Tensor, take: _Take, lag: int) -> tuple[Tensor, Tensor]:
    """Over ``lag`` frames, and the frames from which both ends count: in one note, but for the longest lag."""
    first, second = take.notes[:-lag], take.notes[lag:]
    frames = ((first >= 0) & (second >= 0 if lag == _LAGS[-1] else first == second)).nonzero()[:, 0]
    return (values[frames + lag] - values[frames]).clamp(-_LARGEST_CHANGE_DB, _LARGEST_CHANGE_DB), frames


def _variograms(levels: ViolinControls, audible: Tensor, take: _Take) -> tuple[Tensor, Tensor]:
    """For each lag, class and part ``(lags, classes, parts)``, and the independent changes behind each.

    A harmonic's own part is measured as the spread within its octave, and a shared part on the group's mean.
    """
    octaves = one_hot(model.groups_of(audible.shape[1], model.OCTAVE_EDGES), model.OCTAVES).float()
    groups = one_hot(model.groups_of(levels.bow_noise_db.shape[1], model.BAND_EDGES)).float()
    noise_db = levels.bow_noise_db @ (groups / groups.sum(0))
    noise_db = torch.cat([noise_db, noise_db[:, :-1].mean(-1, keepdim=True)], -1)  # the highest group may be empty
    variograms, counts = [], []
    for lag in _LAGS:
        tone, frames = _changes(levels.playing_db, take, lag)
        noise, _ = _changes(noise_db, take, lag)
        used = audible[frames].float()
        sizes = used @ octaves
        means = (tone * used) @ octaves / sizes.clamp(min=1)
        squares = torch.cat([(tone.square() * used) @ octaves / sizes.clamp(min=1), means.square(), noise.square()], -1)
        weights = torch.cat([sizes > 0, sizes >= octaves.sum(0).clamp(min=1) / 2, torch.ones_like(noise)], -1)
        members = one_hot(take.classes[frames], _HEIGHTS * _FORCES).float().T
        variograms.append(members @ (squares * weights) / (members @ weights).clamp(min=1))
        counts.append(members @ weights / lag)
    return torch.stack(variograms), torch.stack(counts)


def _class_places(instrument: Instrument, take: _Take) -> Tensor:
    places = instrument._place(hz_to_midi(take.controls.f0_hz[0]), take.controls.level_db[0]).cpu()
    members = one_hot(take.classes, _HEIGHTS * _FORCES).float().T * (take.notes >= 0)
    return members @ places / members.sum(-1, keepdim=True).clamp(min=1)


def _predicted(found: model.Fluctuation, places: Tensor) -> Tensor:
    """What the states add to the variograms, if the analysis saw them as they are."""
    variances = model.deviations(found.log_deviation, found.slopes, places).square()
    growth = 2 * (1 - found.memory.T ** torch.tensor(_LAGS)[:, None])
    own, shared, bands, noise = torch.einsum("ls,csp->lcp", growth, variances).split(
        [model.OCTAVES, model.OCTAVES, model.BAND_GROUPS, 1], -1
    )
    sizes = torch.tensor([0, *model.OCTAVE_EDGES, 2 * model.OCTAVE_EDGES[-1]]).diff()
    whole_noise = noise + bands[..., :-1].mean(-1, keepdim=True) / (model.BAND_GROUPS - 1)
    return torch.cat([own + shared, own / sizes + shared, bands + noise, whole_noise], -1)


@torch.enable_grad()
def _match(
    found: model.Fluctuation, prior: tuple[Tensor, Tensor], wanted: Tensor, own: Tensor, counts: Tensor, places: Tensor
) -> None:
    """Move the parameters so that the instrument's variograms, now ``own``, become those that are wanted."""
    now = _predicted(found, places).detach()
    seen = (own / now).clamp(max=1)  # a room and the analysis's window hide some of it
    others = own - seen * now
    precision = counts / (2 + counts * _MODEL_ERROR**2)
    adam = Adam([(found.log_deviation, _RATE), (found.slopes, _RATE / 4)], _STEPS)
    for _ in range(_STEPS):
        errors = ((others + seen * _predicted(found, places) + 1e-3) / (wanted + 1e-3)).log()
        strayed = ((found.log_deviation - prior[0]) / _PRIOR_SPREAD).square().sum()
        tilted = ((found.slopes - prior[1]) / _SLOPE_SPREAD).square().sum()
        descend((precision * errors.square()).sum() / len(_LAGS) + strayed + tilted, adam)
        found.log_deviation.data.clamp_(max=torch.tensor(_MOST_DB).log())


def _resonances(take: _Take, real: ViolinControls, audible: Tensor) -> Tensor:
    """Ridge regression of what the mean sound misses of each harmonic's changes, on where its frequency moves."""
    harmonics = audible.shape[1]
    missed, frames = _changes(real.playing_db, take, _SWEEP_LAG)
    pitches = hz_to_midi(real.f0_hz[:, None] * torch.arange(1, harmonics + 1))
    size = round((model.RESONANCE_PITCHES[1] - model.RESONANCE_PITCHES[0]) / model.RESONANCE_STEP) + 1
    points = (pitches - model.RESONANCE_PITCHES[0]) / model.RESONANCE_STEP
    ends = torch.stack([points[frames], points[frames + _SWEEP_LAG]], -1)
    used = audible[frames] & ((ends > 1) & (ends < size - 2)).all(-1)
    ends, missed = ends[used], missed[used]
    columns = torch.cat([ends.floor(), ends.floor() + 1], -1).long()
    weights = torch.cat([1 - ends.frac(), ends.frac()], -1) * torch.tensor([-1.0, 1, -1, 1])
    cells = (columns[:, :, None] * size + columns[:, None]).flatten()
    gram = torch.zeros(size * size).index_add_(0, cells, (weights[:, :, None] * weights[:, None]).flatten())
    moments = torch.zeros(size).index_add_(0, columns.flatten(), (weights * missed[:, None]).flatten())
    return torch.linalg.solve(gram.view(size, size) + _SWEEP_RIDGE * torch.eye(size), moments)
