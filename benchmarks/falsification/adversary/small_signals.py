"""The two figures that hold only with no deadband, rounding or saturation."""

from dataclasses import replace

import numpy as np

from falsification.adversary.linear import Linear
from falsification.rig.loop import Rig, Seen, Tactics
from falsification.rig.statement import Statement
from todkit.certifier.certify import Certification
from todkit.runtime.arrays import Array

_CONSTANT = 1e4
"""The claim is |x(k)| <= c rate^k |x(0)| for some c. This much over the first peak is allowed."""
_LONGEST = 6000
_WAVE = 400


def decay_share(
    rig: Rig, stated: Statement, result: Certification, loop: Linear, how: Tactics
) -> float:
    """(1 - the stated rate) / (1 - the mean rate), over as many decades as the format has."""
    assert result.decay_rate is not None
    assert result.guarantee is not None
    shape, window = result.guarantee.reach, 20
    quiet = replace(how, wave=np.zeros((window, len(loop.C))))
    rig.start(shape * _small(result), np.zeros(len(stated.followers)), 0)
    floor = 1e-100 if result.flashed.format.name == "f64" else 1e-20
    peaks: list[float] = []
    while len(peaks) * window < _LONGEST and (len(peaks) < 2 or peaks[-1] > floor * peaks[0]):
        seen = _run(rig, stated, loop, quiet)
        if seen.flagged:
            return np.inf
        peaks.append(np.abs(seen.x / shape).max())
    rate = (peaks[-1] / max(peaks[:3]) / _CONSTANT) ** (1 / (window * (len(peaks) - 1)))
    return (1 - result.decay_rate) / (1 - rate) if rate < 1 else np.inf


def l2_share(
    rig: Rig, stated: Statement, result: Certification, loop: Linear, how: Tactics
) -> float:
    """Under the sinusoid that the linear loop amplifies most."""
    assert result.l2_gain is not None
    assert result.guarantee is not None
    F, D, n = stated.performance_matrix, stated.noise_matrix, stated.states
    angles = np.linspace(0, 1, 80) ** 2 * np.pi
    shifted = np.exp(1j * angles)[:, None, None] * np.eye(len(loop.closed)) - loop.closed
    _, gains, directions = np.linalg.svd(F @ np.linalg.solve(shifted, loop.from_reading @ D)[:, :n])
    peak = gains[:, 0].argmax()
    direction = directions[peak, 0].conj()
    wave = np.exp(1j * angles[peak] * np.arange(_WAVE))[:, None] * direction
    readings = np.abs(loop.C) @ result.guarantee.reach * _small(result)
    w = (wave / direction[np.abs(direction).argmax()]).real * min(readings / np.abs(D).sum(axis=1))
    rig.start(np.zeros(n), np.zeros(len(stated.followers)), 0)
    seen = _run(rig, stated, loop, replace(how, wave=w @ D.T))
    return float(np.linalg.norm(seen.z[:, :n] @ F.T) / np.linalg.norm(w) / result.l2_gain)


def _small(result: Certification) -> float:
    """A Lyapunov norm that is far from saturating."""
    assert result.guarantee is not None
    box = np.array(result.start_region) / result.guarantee.reach
    return 1e-6 * min(box.max(), 1e6)


def _run(rig: Rig, stated: Statement, loop: Linear, how: Tactics) -> Seen:
    assert how.wave is not None
    zero: Array = np.zeros(len(loop.closed))
    return rig.run(how, len(how.wave), zero, 0 * stated.varying, zero[: stated.states])
