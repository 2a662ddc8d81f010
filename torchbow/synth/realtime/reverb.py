"""A room for a sound card's short blocks."""

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from torchbow.features.frames import fft_size
from torchbow.ops.compiling import kernel
from torchbow.synth.impulse_responses import fft_convolve
from torchbow.synth.reverb import Room
from torchbow.synth.violin.body import Body


@kernel
def _sum_of_products(pieces: np.ndarray, past: np.ndarray, newest: int, total: np.ndarray) -> None:
    """Each piece of the response times the block that is as old. The middle axes hold real and imaginary parts."""
    for age in range(len(pieces)):
        piece, block = pieces[age], past[newest - age]
        for k in range(total.shape[1]):
            total[0, k] += piece[0, k] * block[0, k] - piece[1, k] * block[1, k]
            total[1, k] += piece[0, k] * block[1, k] + piece[1, k] * block[0, k]


def body_in_room(body: Body, room: Room | None) -> Tensor:
    """The impulse response of both, for a body in float32 on the CPU."""
    response = body.impulse_response()
    return response if room is None else fft_convolve(response, room.impulse_response().detach().cpu().float())


class LiveRoom:
    """A :class:`Room` as it is now, for blocks of one size: without delay, without gradients, and on the CPU.

    The response is cut into pieces of a block each, so a block costs two short Fourier transforms.

    Args:
        room: Whose response is used.
        block_samples: Samples a block.

    Example:
        >>> import torch
        >>> from torchbow import synth
        >>> synth.LiveRoom(synth.Room(16000), 160).push(torch.randn(320)).shape
        torch.Size([320])
    """

    def __init__(self, room: Room, block_samples: int) -> None:
        response = room.impulse_response().detach().cpu().float().numpy()
        self._block, self._size = block_samples, fft_size(2 * block_samples)
        pieces = np.pad(response, (0, -len(response) % block_samples)).reshape(-1, block_samples)
        spectra = scipy.fft.rfft(pieces, self._size)
        self._pieces = np.stack([spectra.real, spectra.imag], 1)
        self._past, self._newest = np.zeros_like(self._pieces), 0  # a ring of the last blocks' spectra
        self._overlap = np.zeros(block_samples, np.float32)

    def push(self, audio: Tensor) -> Tensor:
        """The room's sound during a whole number of blocks ``(samples,)``."""
        if audio.ndim != 1 or len(audio) % self._block:
            raise ValueError(f"need mono blocks of {self._block} samples, not {tuple(audio.shape)}")
        blocks = audio.numpy(force=True).astype(np.float32).reshape(-1, self._block)
        return torch.from_numpy(np.array([self.next_block(block) for block in blocks], np.float32).ravel())

    def next_block(self, block: np.ndarray) -> np.ndarray:
        """The same for one block, in NumPy, as an audio callback has it.

        Args:
            block: Dry audio, ``(block_samples,)``.

        Returns:
            The room's sound during it.
        """
        spectrum, total = scipy.fft.rfft(block, self._size), np.zeros_like(self._pieces[0])
        self._newest = (self._newest + 1) % len(self._past)
        self._past[self._newest] = spectrum.real, spectrum.imag
        _sum_of_products(self._pieces, self._past, self._newest, total)
        sound = scipy.fft.irfft(total[0] + 1j * total[1], self._size)
        heard = sound[: self._block] + self._overlap
        self._overlap = sound[self._block : 2 * self._block]
        return heard
