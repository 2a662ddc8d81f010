"""A real Fourier transform of any even size as two matrix products, which every runtime has and runs quickly."""

import math

import torch
from torch import Tensor, nn


class MatrixDFT(nn.Module):
    """One step of Cooley and Tukey's, on a signal laid out as ``(rows, columns)``.

    A spectrum is ``(rows, 2, places)``, with the real and the imaginary parts on its middle axis. ``bins`` says which
    bin lies at each row and place; those beyond the Nyquist frequency count for nothing.
    """

    first: Tensor
    twiddles: Tensor
    second: Tensor
    weights: Tensor
    bins: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        self.rows = rows = max(k for k in range(1, math.isqrt(size) + 1) if not size % k)
        row, column = torch.arange(rows), torch.arange(size // rows)
        place = column[: len(column) // 2 + 1]
        first, twiddles = _roots(row, row, rows), _roots(row, column, size)
        second = torch.stack([x * _roots(column, place, len(column)) for x in (1, -1, 1j, 1j)])
        bins = row[:, None] + rows * place
        # The four real products of a complex one pass through side by side, and the second matrix adds them up.
        constants = {
            "first": torch.stack([first.real, first.imag, first.real, first.imag], 1).flatten(0, 1),
            "twiddles": torch.cat([twiddles.real, twiddles.imag, twiddles.imag, twiddles.real], 1),
            "second": torch.cat([second.real, second.imag], -1).flatten(0, 1),
            "weights": ((bins > 0).double() + (2 * bins < size).double())[:, None] * (2 * bins <= size)[:, None] / size,
        }
        for name, value in constants.items():
            self.register_buffer(name, value.float())
        self.register_buffer("bins", bins.clamp(max=size // 2))

    def forward(self, signal: Tensor) -> Tensor:
        """Of ``size`` samples or fewer."""
        padded = nn.functional.pad(signal, (0, self.size - len(signal)))
        turned = (self.first @ padded.view(self.rows, -1)).view(self.rows, -1) * self.twiddles
        return (turned @ self.second).view(self.rows, 2, -1)

    def inverse(self, spectrum: Tensor) -> Tensor:
        turned = ((spectrum * self.weights).flatten(1) @ self.second.T) * self.twiddles
        return (self.first.T @ turned.view(4 * self.rows, -1)).flatten()


def _roots(a: Tensor, b: Tensor, order: int) -> Tensor:
    return torch.exp(-2j * math.pi * (a[:, None] * b).double() / order)
