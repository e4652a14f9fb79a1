"""The unit and the range of each of the controller's own states."""

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.design import Design
from todkit.runtime.rounding.channels import Channels, digits_up, ideal_range
from todkit.runtime.rounding.formats import Format

_HEADROOM = 4.0
_SAMPLES = 2000
_SETTLED = 0.05
_MARGIN = 1.15
_FINER = 2.0**10


def state_channels(
    design: Design,
    fmt: Format,
    sensors: Channels,
    actuators: Channels,
    centres: Array,
    feedforward: Array,
    targets: Array,
) -> Channels:
    """`centres` and `feedforward` are in counts, for a working set point within `targets`."""
    dynamics = design.controller.dynamics
    if dynamics is None:
        return Channels.symmetric(np.ones(0), fmt.fixed, np.zeros(0), np.zeros(0))
    ones, reach = np.ones(len(dynamics.A)), dynamics.range
    if reach is None and design.antiwindup is not None:
        reach = _out_of_reach(design, sensors, actuators, centres * targets, feedforward * targets)
    if not fmt.fixed:
        vast = ideal_range(fmt, "sensors") * ones
        if dynamics.range is not None:
            vast = np.minimum(dynamics.range, vast)
        elif reach is not None and np.all(reach < vast**1.5):
            vast = np.maximum(reach, vast)
        return Channels.symmetric(ones, False, 0 * ones, fmt.nearest(vast))
    if reach is None:
        reach = _past_saturation(
            design, sensors.range * sensors.unit, actuators.range * actuators.unit
        )
    counts = float(fmt.most_counts)
    if design.antiwindup is not None and fmt.bits == 32:
        # Far finer than the readings, a state would leave its gain few bits beside theirs.
        counts = min(counts, max(_FINER * sensors.range.max(), _FINER**2))
    unit = reach / counts
    for j, row in enumerate(() if design.follow is None else design.follow * sensors.unit):
        if row.any():  # A power of two, so that the state follows a jump exactly.
            step, most = np.abs(row).max(), max(reach[j], _MARGIN * np.abs(row) @ sensors.range)
            unit[j] = step * 2.0 ** np.ceil(np.log2(most / counts / step))
    return Channels.symmetric(unit, True, 0 * ones, counts * ones)


def _out_of_reach(
    design: Design, sensors: Channels, actuators: Channels, centres: Array, biases: Array
) -> Array | None:
    """So wide that no valid readings can take the state there, if anti-windup makes that so.

    With m = held + centre and s = xc + follow centre, neither of which jumps with the set point,
    s+ = (A - L C) s + (B - L K) m + L u + a term in the set point. The columns of `centres` and
    `biases` are those of each target at its largest.
    """
    assert design.controller.dynamics is not None
    assert design.sampled_dynamics is not None
    assert design.antiwindup is not None
    (A, B), L, trigger = design.sampled_dynamics, design.antiwindup, design.trigger
    F = 0 * B if design.follow is None else design.follow
    centres, biases = centres * sensors.unit[:, None], biases * actuators.unit[:, None]
    centre, y = np.abs(centres).sum(axis=1), sensors.range * sensors.unit
    m = np.where(
        sensors.wrap > 0, y + centre, np.maximum(-sensors.low, sensors.high) * sensors.unit
    )
    if trigger.hold == "model":  # A prediction is only near a reading.
        m = m + trigger.upper * trigger.weight * y + trigger.deadband
    kept = A - design.sign * L @ design.controller.dynamics.C
    if np.abs(np.linalg.eigvals(np.abs(kept))).max() >= 1 - 1e-12:
        return None
    added = []
    for K in design.controller.gains:
        from_m = B - design.sign * L @ K
        from_target = (F - kept @ F - from_m) @ centres - L @ biases
        added.append(np.abs(from_m) @ m + np.abs(from_target).sum(axis=1))
    most = np.max(added, axis=0) + np.abs(L) @ (actuators.range * actuators.unit)
    s = np.maximum(np.linalg.solve(np.eye(len(A)) - np.abs(kept), most), np.abs(F) @ m)
    reach = _MARGIN * (s + np.abs(F) @ centre)
    return np.array([digits_up(float(f"{a:.9g}"), 2) if a > 0 else 1.0 for a in reach])


def _past_saturation(design: Design, sensor_range: Array, actuator_range: Array) -> Array:
    """Wide enough that a sensor or an actuator saturates first. The certificate checks the choice.

    The plain loop is run from each edge of the start box and scaled up to its first saturation.
    A state may also have to carry an actuator's whole range against a steady disturbance.
    """
    assert design.controller.dynamics is not None
    assert design.sampled_dynamics is not None
    (A, B), (Ac, Bc) = design.sampled[0], design.sampled_dynamics
    C, Cc, K = design.plant.C, design.controller.dynamics.C, design.controller.gains[0]
    box = design.scenario.start_box
    x = np.diag(np.where(box > 0, box, 1.0))
    xc = np.zeros((len(Ac), len(A)))
    peak, load = np.zeros(len(Ac)), 0.0
    for _ in range(_SAMPLES):
        y = C @ x
        u = design.sign * (K @ y + Cc @ xc)
        shares = np.vstack([y / sensor_range[:, None], u / actuator_range[:, None]])
        now, held = float(np.abs(shares).sum(axis=1).max()), np.abs(xc).sum(axis=1)
        load, peak = max(load, now), np.maximum(peak, held)
        settled = now < _SETTLED * load and np.all(held <= _SETTLED * peak)
        if settled or max(load, float(np.abs(x).max())) > 1e100:
            break
        x, xc = A @ x + B @ u, Ac @ xc + Bc @ y
    pull = (np.abs(Cc) / actuator_range[:, None]).max(axis=0)
    integrates = (np.abs(np.diag(Ac) - 1) < 1e-6) & (pull > 0)
    steady = np.where(integrates, 1 / np.where(pull > 0, pull, 1), 0)
    reach = np.maximum(_HEADROOM * peak / (load or 1.0), 2 * steady)
    # A power of two, so that the last bits of this simulation do not reach the header.
    return np.asarray(2.0 ** np.ceil(np.log2(np.where(reach > 0, reach, 1)) - 1e-9))
