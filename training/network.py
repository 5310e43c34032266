"""Training of the query network. Only this module needs PyTorch, from the `train` extra."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn import functional

from earmark.hashing.schemes.contrast import Contrast
from earmark.hashing.schemes.contrast.scheme import shipped
from earmark.lookup.engines.contrast import network
from earmark.lookup.engines.contrast.network import BANDS, BANKS, HEADS, ROW_TICKS
from earmark.schemas.fingerprint import Floats
from training.mixtures import Mixer
from training.recordings import Recordings

_SCHEME = Contrast()
_TICKS, _MARGIN_TICKS = 160, 32
_CLIPS_A_STEP = 12
_TARGET_STEPS_A_SIGMA = 32
_HEAD_WEIGHTS = (1.0, 0.3, 0.12)
_LEAST_INFORMATION = 0.03
_MATRIX_RATE, _OTHER_RATE, _DECAY = 0.007, 0.002, 0.02
_MOMENTUM = 0.95
_WARM_UP_STEPS = 60
_COOLING_SHARE = 0.7
_REPORT_STEPS = 200
_ENDS = ("corrections", "certainty")
_LAYER_TYPE = torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32
"""bfloat16 halves a step's time on a processor that has it, and is slow on any other."""


class _Examples(NamedTuple):
    amplitudes: NDArray[np.float16]
    """(examples, banks, ticks, bands), of what is heard."""
    targets: NDArray[np.int8]
    """(examples, heads, rows, bits), before the rotation. Even examples have the first bank's."""


class _Muon(torch.optim.Optimizer):
    """Steps along the momentum, made orthogonal. PyTorch's own does that in bfloat16, which takes
    a third of each step on a processor that lacks it."""

    @torch.no_grad()
    def step(self) -> None:
        for matrix in (group := self.param_groups[0])["params"]:
            momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
            ahead = matrix.grad.lerp(momentum.lerp_(matrix.grad, 1 - _MOMENTUM), _MOMENTUM)
            tall = len(matrix) / matrix.shape[1]
            wide = (ahead.T if tall > 1 else ahead) / (ahead.norm() + 1e-7)
            for _ in range(5):  # Newton-Schulz, with the coefficients that Muon's authors give.
                gram = wide @ wide.T
                wide = 3.4445 * wide + (2.0315 * gram @ gram - 4.775 * gram) @ wide
            matrix.mul_(1 - group["lr"] * _DECAY)
            matrix.sub_(wide.T if tall > 1 else wide, alpha=group["lr"] * max(tall, 1) ** 0.5)


def train_network(
    recordings: Recordings,
    start: Mapping[str, Floats] | None,
    *,
    examples: int,
    steps: int,
    seed: int,
    report: Callable[[str, dict[str, Floats]], None],
) -> None:
    """Learns from `start`, or else from random weights. The last report has the final ones."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    torch.set_num_threads(1)  # The order of sums, and so the result, depends on the threads.
    samples = (_TICKS + 2 * _MARGIN_TICKS) * _SCHEME.hop_samples
    pool = _examples(Mixer(recordings, samples, rng), examples, rng)
    weights = _initial_weights(start)
    matrices = [weights[name] for name in network.LAYERS if name not in _ENDS]
    others = [one for name, one in weights.items() if name not in network.LAYERS or name in _ENDS]
    optimisers = (
        _Muon(matrices, {"lr": _MATRIX_RATE}),
        torch.optim.Adam(others, _OTHER_RATE, betas=(0.9, 0.98)),
    )
    recent = []
    for step in range(steps):
        pace = min((step + 1) / _WARM_UP_STEPS, 1, (1 - step / steps) / _COOLING_SHARE)
        chosen = BANKS * rng.integers(examples // BANKS, size=_CLIPS_A_STEP)
        information = _information(weights, pool, chosen + np.arange(_CLIPS_A_STEP) % BANKS)
        # As for the square root of the information, so that hard clips count.
        emphasis = (information.detach().clamp(min=0) + _LEAST_INFORMATION).rsqrt()
        (-(information * emphasis * torch.tensor(_HEAD_WEIGHTS)).mean()).backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 1)
        for optimiser, rate in zip(optimisers, (_MATRIX_RATE, _OTHER_RATE), strict=True):
            optimiser.param_groups[0]["lr"] = rate * pace
            optimiser.step()
            optimiser.zero_grad()
        recent.append(information.detach().numpy())
        if (step + 1) % _REPORT_STEPS == 0 or step + 1 == steps:
            known, recent = np.mean(recent, axis=(0, 1)).round(4), []
            so_far = {name: one.detach().numpy() for name, one in _shaped(weights).items()}
            report(f"step {step + 1}: {known} of each bit known", so_far)


def _examples(mixer: Mixer, count: int, rng: np.random.Generator) -> _Examples:
    scheme, hop = _SCHEME, _SCHEME.hop_samples
    made = _Examples(
        np.empty((count, BANKS, _TICKS, BANDS), np.float16),
        np.empty((count, len(HEADS), _TICKS // ROW_TICKS, scheme.bits), np.int8),
    )
    for number in range(count):
        heard, music, talk = mixer.draw()
        # A query is cut at any sample, and has nothing around it as the catalog's frames do.
        clip = heard[_MARGIN_TICKS * hop + rng.integers(-hop // 2, hop // 2) :][: _TICKS * hop]
        amplitudes = scheme.analyser(*scheme.fine_banks).feed(clip, last=True)[:_TICKS]
        made.amplitudes[number] = np.hsplit(amplitudes * (1000 / amplitudes.max()), BANKS)
        made.targets[number] = _target(music, number % BANKS)
        if talk is not None:
            made.targets[number, network.BOTH] = _target(music + talk, number % BANKS)
            made.targets[number, network.TALK] = _target(talk, number % BANKS)
    return made


def _target(samples: Floats, bank: int) -> NDArray[np.int8]:
    amplitudes = _SCHEME.analyser(_SCHEME.fine_banks[bank]).feed(samples, last=True)
    features = _SCHEME.features(_SCHEME.contrast(amplitudes))
    ticks = np.arange(0, _TICKS, ROW_TICKS)[:, None] + _MARGIN_TICKS + _SCHEME.patch_ticks
    values = features[ticks].reshape(len(ticks), -1) @ shipped().directions
    spread = np.sqrt(np.square(values).mean(axis=1, keepdims=True)) + 1e-9
    return np.asarray(np.rint(values * (_TARGET_STEPS_A_SIGMA / spread)).clip(-127, 127), np.int8)


def _initial_weights(start: Mapping[str, Floats] | None) -> dict[str, Any]:
    """Kernels are kept as the matrices (outputs, inputs) that the optimiser takes."""
    weights = {name: torch.zeros(shape) for name, shape in network.SHAPES.items()}
    for name, layer in network.LAYERS.items():
        inputs = layer.inputs * layer.taps[0] * layer.taps[1]
        size = 0.05 if name in _ENDS else 0.6 if layer.inputs == layer.outputs else 1
        weights[name] = torch.randn(layer.outputs, inputs) * size / inputs**0.5
    for name, given in (start or {}).items():
        one = torch.from_numpy(given.astype(np.float32))
        weights[name] = one.flatten(0, 2).t().contiguous() if name in network.LAYERS else one
    return {name: one.requires_grad_() for name, one in weights.items()}


def _shaped(weights: dict[str, Any]) -> dict[str, Any]:
    return {name: one.t().reshape(network.SHAPES[name]) if name in network.LAYERS else one
            for name, one in weights.items()}  # fmt: skip


def _convolve(maps: Any, kernel: Any, bias: Any, layer: network.Layer) -> Any:
    inputs = (maps.relu() if layer.rectified else maps).permute(0, 3, 1, 2)
    padding = tuple(taps // 2 * step for taps, step in zip(layer.taps, layer.dilation, strict=True))
    kernel = kernel.permute(3, 2, 0, 1).contiguous(memory_format=torch.channels_last)
    out = functional.conv2d(inputs, kernel, bias, 1, padding, layer.dilation).permute(0, 2, 3, 1)
    return maps + out if layer.residual else out


def _information(weights: dict[str, Any], pool: _Examples, chosen: NDArray[np.int64]) -> Any:
    """(clips, heads): the share of a bit that the odds tell, against the clean signs."""
    made = [network.inputs(_SCHEME, list(pool.amplitudes[n].astype(np.float32))) for n in chosen]
    banks = chosen % BANKS
    features = np.stack([one[0][::ROW_TICKS, :, b] for one, b in zip(made, banks, strict=True)])
    maps = torch.from_numpy(np.stack([one[1] for one in made]))
    layers = {name: one.to(_LAYER_TYPE) for name, one in _shaped(weights).items()}
    outputs = network.forward(maps.to(_LAYER_TYPE), layers, _convolve)
    corrections, certainty = (one.float() for one in outputs)
    by_bank = corrections.permute(0, 5, 3, 4, 1, 2)[torch.arange(len(chosen)), banks]
    gains, offsets = by_bank.contiguous().unbind(1)
    restored = torch.from_numpy(features)[:, None] * (1 + gains.tanh()) + offsets
    restored = restored * certainty.mT.repeat_interleave(2, -1).exp()[..., None]
    reach, rows = _SCHEME.patch_ticks[-1] // ROW_TICKS, restored.shape[2]
    padded = functional.pad(restored, (0, 0, reach, reach))
    taps = [padded[:, :, reach + tap // ROW_TICKS :][:, :, :rows] for tap in _SCHEME.patch_ticks]
    # A new rotation at each step, as any key may stand for it.
    rotation = torch.linalg.qr(torch.randn(_SCHEME.bits, _SCHEME.bits))[0]
    basis = torch.from_numpy(shipped().directions) @ rotation
    odds = torch.cat(taps, -1) @ basis
    signs = (torch.from_numpy(pool.targets[chosen]).float() @ rotation).sign()
    return 1 + functional.logsigmoid(odds * signs).mean((2, 3)) / np.log(2)
