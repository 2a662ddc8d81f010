"""Delay lines in feedback through a reed or a bow, sample by sample.

Both loops take the same arguments, and return the last line's sound in the noise's type, and the next ``past``:

- ``controls``: breakpoints ``(..., hops + 1, controls)``, joined by straight lines. Delays are in samples.
  The last two are the wave's value at rest, which is taken off the sound, and the sound's gain.
- ``noise``: ``(..., hops * samples a hop)``. It gets no gradient.
- ``past``: the waves so far, ``(..., lines, memory)``. Delays are held within ``memory - 3``.
- ``shortest``: the least delay.

A control that is not finite makes all of its item NaN.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbow._internal.checks import warn
from torchbow._internal.devices import to_float64
from torchbow.ops.bridge import Backend, Gradients, Recursion, flatten_batch, nan_where_invalid, operator, uses_kernel
from torchbow.ops.waveguide import bow, reed, torch_form

_OTHER_CONTROLS = 7  # of either loop, after a delay for each line
_EXPLODED = 100.0  # the adjoint's growth; a string in steady motion stays under a hundredth of that
_THREAD_WORK = 1_000_000  # elements; these loops spend about a nanosecond on each

Played = tuple[Tensor, Tensor]


def reed_loop(controls: Tensor, noise: Tensor, past: Tensor, *, shortest: int, backend: Backend = None) -> Played:
    """A bore and a reed. Controls: delay, mouth pressure, noise gain, reed slope, reflection gain, damping."""
    return _loop(_REED, 1, controls, noise, past, shortest, backend)


def bow_loop(controls: Tensor, noise: Tensor, past: Tensor, *, shortest: int, backend: Backend = None) -> Played:
    """A bowed string. Controls: nut delay, bridge delay, speed, noise gain, friction slope, bridge gain and pole."""
    return _loop(_BOW, 2, controls, noise, past, shortest, backend)


def _loop(
    loop: Recursion, lines: int, controls: Tensor, noise: Tensor, past: Tensor, shortest: int, backend: Backend
) -> Played:
    hops, memory = controls.shape[-2] - 1, past.shape[-1]
    if (
        hops < 1
        or controls.shape[-1] != lines + _OTHER_CONTROLS
        or noise.shape[-1] % hops
        or past.shape[-2] != lines
        or not 1 <= shortest <= memory - 3
    ):
        raise ValueError(
            f"controls {tuple(controls.shape)}, noise {tuple(noise.shape)} and past {tuple(past.shape)} do not fit"
        )
    batch, (controls, noise, past) = flatten_batch(
        (to_float64(controls), 2), (noise.detach(), 1), (to_float64(past), 2)
    )
    valid = controls.detach().sum((1, 2)).isfinite()
    # The kernels do not check their indices, so no delay may leave the memory, not even as NaN.
    delays = controls[..., :lines].nan_to_num().clamp(shortest + 1e-6, memory - 3)
    controls = torch.cat([delays, controls[..., lines:]], -1)
    on_kernel = uses_kernel(backend, controls, torch_form_loops=True)
    sound, state = loop(
        controls, noise.to(controls.device), nan_where_invalid(past, valid), shortest, on_kernel=on_kernel
    )
    return sound.reshape(*batch, sound.shape[-1]), state.reshape(*batch, lines, memory)


def _recursion(
    name: str, run: Callable[..., None], undo: Callable[..., float], form: Callable[..., Played]
) -> Recursion:
    @operator(name, run, _THREAD_WORK)
    def forward(controls: Tensor, noise: Tensor, past: Tensor, shortest: int) -> tuple[Tensor, Tensor, Tensor]:
        waves = past.new_empty(*past.shape[:2], past.shape[2] + noise.shape[1])
        return noise.new_empty(noise.shape), past.new_empty(past.shape), waves

    def checked(*arrays: Any) -> None:
        if undo(*arrays) > _EXPLODED:
            warn('the exact gradient of a waveguide exploded, since its motion is chaotic: use gradient="smoothed"')

    @operator(f"{name}_adjoint", checked, _THREAD_WORK)
    def backward(
        controls: Tensor, noise: Tensor, waves: Tensor, d_sound: Tensor, d_state: Tensor
    ) -> tuple[Tensor, Tensor]:
        return controls.new_zeros(controls.shape), d_state.new_empty(d_state.shape)

    def adjoint(arguments: Sequence[Any], outputs: Sequence[Tensor], gradients: Gradients) -> Gradients:
        controls, noise, past, _ = arguments
        given = (torch.zeros_like(like) if x is None else x for x, like in zip(gradients, (noise, past)))
        d_controls, d_past = backward(controls, noise, outputs[2], *given)
        return d_controls, None, d_past

    return Recursion(forward, adjoint, form, results=2)


_REED = _recursion("reed_loop", reed.reed, reed.reed_adjoint, torch_form.reed)
_BOW = _recursion("bow_loop", bow.bow, bow.bow_adjoint, torch_form.bow)
