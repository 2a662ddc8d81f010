"""Training through the instruments: what an encoder learns, and the speed of a step beside plain DDSP and auraloss."""

import tempfile
import warnings

import torch
from harness import race, row, run, seconds, speed_table, table
from ops import plain_bank
from pytorch_lightning import Trainer
from torch import nn

from torchbow import features, fitting, io, synth
from torchbow.lightning import EncoderTask, ExcerptData

RATE, HOP = 44100, 441
BOWING = ["force", "speed", "position"]


def explained(found, true):
    found, true = found.detach().flatten(0, -2), true.flatten(0, -2)
    return 1 - (found - true).square().mean(0) / true.var(0)


def spectrum_encoder(string, f0_hz, seed):
    """Two layers on a note's mean spectrum, after 250 steps of 8 notes under the MFCC loss alone."""
    torch.manual_seed(seed)
    head, loss = synth.ControlHead(string, BOWING), fitting.MFCCLoss(RATE)
    network = nn.Sequential(
        nn.BatchNorm1d(400), nn.Linear(400, 128), nn.SiLU(), nn.Linear(128, head.size), nn.Sigmoid()
    )
    adam = torch.optim.Adam(network.parameters(), 1e-3)

    def play(shares):
        return string(torch.full((len(shares), 40), f0_hz), **head.from_shares(shares[:, None]))

    def guess(audio):
        spectra = torch.stft(audio, 2048, 1024, window=torch.hann_window(2048), return_complex=True)
        return network(spectra[:, :400].abs().mean(-1).add(1e-4).log())

    for _ in range(250):
        target = play(torch.rand(8, head.size))
        adam.zero_grad()
        loss(play(guess(target)), target).backward()
        adam.step()
    network.eval()
    true = torch.rand(256, head.size)
    return explained(guess(play(true)), true)


def gradients():
    warnings.filterwarnings("ignore", ".*exploded")
    table("R² of a small encoder, mean of three notes", "gradient", *BOWING, "worst note's mean")
    for body, pitches in (("violin", (207.7, 261.6, 349.2)), ("cello", (87.3, 116.5, 146.8))):
        for gradient in ("exact", "smoothed"):
            string = synth.BowedString(RATE, body, gradient=gradient).requires_grad_(False)
            scores = torch.stack([spectrum_encoder(string, f0_hz, seed) for seed, f0_hz in enumerate(pitches, 10)])
            row(body, gradient, *scores.mean(0).tolist(), float(scores.mean(1).min()))


def changing():
    """Each control swings once or twice through much of its range during a note of 2 s."""
    string = synth.BowedString(RATE, gradient="smoothed").requires_grad_(False)
    head, task = synth.ControlHead(string, BOWING), EncoderTask(string, controls=BOWING, lead=0)
    with tempfile.TemporaryDirectory() as folder:
        quiet = {
            "logger": False,
            "enable_checkpointing": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
        }
        torch.manual_seed(0)
        Trainer(max_epochs=8, gradient_clip_val=0.05, default_root_dir=folder, **quiet).fit(
            task, ExcerptData(pitches=(55, 79))
        )
    rates, phases = torch.rand(2, 32, 1, head.size)
    true = 0.5 + 0.4 * torch.sin(2 * torch.pi * ((1 + rates) * torch.arange(200)[:, None] / 200 + phases))
    f0_hz = (196 * 4 ** torch.rand(32, 1)).expand(-1, 200)
    audio = string(f0_hz, **head.from_shares(true))
    pieces = [x.unflatten(-1, (5, -1)) for x in (audio, f0_hz, features.Loudness(RATE)(audio)[:, 1:])]
    table("R² of a bowing that changes, frame by frame", *BOWING)
    for name, encoder in (
        ("--config encoder, from the MFCC loss", task.encoder.eval()),
        ("shipped", io.load_encoder("bowed")),
    ):
        found = head.to_shares(encoder.controls(*pieces)).flatten(1, 2).detach()
        row(name, *explained(found, true).tolist())


def plain_ddsp(f0_hz, amplitudes, noise_bands, body):
    """Harmonics at the sample rate, noise through a filter for each frame, and one convolution."""
    responses = torch.fft.irfft(noise_bands).roll(noise_bands.shape[-1] - 1, -1)
    responses = responses * torch.hann_window(responses.shape[-1])
    white = torch.rand(*noise_bands.shape[:2], HOP) - 0.5
    grains = torch.fft.irfft(torch.fft.rfft(white, 2 * HOP) * torch.fft.rfft(responses, 2 * HOP))
    dry = plain_bank(f0_hz, amplitudes) + (grains[:, 1:, :HOP] + grains[:, :-1, HOP:]).flatten(1)
    size = 2 ** (dry.shape[-1] + len(body)).bit_length()
    return torch.fft.irfft(torch.fft.rfft(dry, size) * torch.fft.rfft(body, size))[:, : dry.shape[-1]]


def speed():
    import auraloss

    def step(function, *inputs):
        return seconds(lambda: function(*(x.requires_grad_() for x in inputs)).square().mean().backward(), 3)

    f0_hz, harmonics, bands = 200 + 100 * torch.rand(8, 200), torch.rand(8, 200, 60), torch.rand(8, 200, 64)
    speed_table()
    ours = step(synth.Violin(RATE), f0_hz, torch.zeros(8, 200), harmonics, bands)
    race(
        "Violin with gradients, 8 × 2 s",
        ours,
        "plain DDSP",
        step(plain_ddsp, f0_hz, harmonics, bands, torch.randn(8820)),
    )
    audio, target = torch.randn(2, 8, 2 * RATE)
    peer = auraloss.freq.MultiResolutionSTFTLoss()
    theirs = step(lambda x: peer(x[:, None], target[:, None]), audio)
    for loss in (fitting.SpectralLoss(RATE), fitting.MFCCLoss(RATE)):
        race(
            f"{type(loss).__name__} with gradients",
            step(lambda x, loss=loss: loss(x, target), audio),
            "auraloss",
            theirs,
        )


if __name__ == "__main__":
    run(gradients, changing, timed=[speed])
