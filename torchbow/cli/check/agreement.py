"""One piece of work on a device, beside the same on the CPU."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.devices import CPU


class Trial(NamedTuple):
    """Work that gives the same tensors each time, and the relative difference that rounding can explain.

    ``setting`` holds while the device works, and not for the CPU's result.
    """

    name: str
    work: Callable[[torch.device], Sequence[Tensor]]
    tolerance: float = 1e-3
    setting: Callable[[torch.device], AbstractContextManager[object]] = nullcontext


class Agreement(NamedTuple):
    """``difference`` is the largest relative error of any result. ``problem`` is empty if the trial passed."""

    difference: float
    cpu_seconds: float
    device_seconds: float
    problem: str


def compare(trial: Trial, device: torch.device) -> Agreement:
    expected, cpu_seconds = _timed(trial, CPU)
    try:
        with trial.setting(device):
            found, device_seconds = _timed(trial, device)
    except Exception as error:  # a device can fail in any way, and the other trials should still run
        first_line = str(error).strip().partition("\n")[0]
        return Agreement(math.nan, cpu_seconds, math.nan, f"FAILS: {type(error).__name__}: {first_line}")
    difference = max(map(_difference, found, expected))
    problem = "" if difference <= trial.tolerance else f"DIFFERS by more than {trial.tolerance:g}"
    return Agreement(difference, cpu_seconds, device_seconds, problem)


def _timed(trial: Trial, device: torch.device) -> tuple[list[Tensor], float]:
    """The second run is timed. Bringing the results to the CPU waits for the device to finish."""
    for _ in range(2):
        start = time.perf_counter()
        results = [x.detach().cpu() for x in trial.work(device)]
    return results, time.perf_counter() - start


def _difference(found: Tensor, expected: Tensor) -> float:
    found, expected = found.double(), expected.double()
    if found.shape != expected.shape or not found.isfinite().equal(expected.isfinite()):
        return math.inf
    finite = expected.isfinite()
    return float((found - expected)[finite].norm() / expected[finite].norm().clamp(min=1e-30))
