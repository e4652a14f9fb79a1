"""What the sensors, the trigger and the kernel's arithmetic add to the linear loop.

A bound here has a row for a constant and then one for each of some sizes, such as the Lyapunov
norm. Its column j says |quantity_j| <= [1, sizes] @ bound[:, j]. Quantities are in counts, and
measured from the equilibrium unless they are called magnitudes.
"""

from fractions import Fraction

import numpy as np

from todkit.certifier.checker.exact import Rationals, zeros
from todkit.certifier.checker.proof.linear_loop import LinearLoop


class Roundings:
    """u is the unit roundoff here, which is 0 in fixed point."""

    def __init__(
        self,
        loop: LinearLoop,
        true: Rationals,
        state: Rationals,
        late: Rationals | int = 0,
        kept: Rationals | None = None,
    ) -> None:
        """From bounds on the true outputs, the controller's state, the error of a late reading, and
        any held values that a burst of lost frames has kept."""
        self.loop, self.firmware, self.true = loop, loop.firmware, true
        firmware, ny, equilibrium = loop.firmware, len(loop.C), loop.ramp_equilibrium
        u, tiny, upper = firmware.roundoff, firmware.tiny, firmware.levels[-1]
        self.steady_y = equilibrium.most(equilibrium.y)
        self.steady_state = equilibrium.most(equilibrium.state)
        self.steady_u = equilibrium.most(equilibrium.u)
        spread, deadband = firmware.weight * loop.highest_level, firmware.tables["deadband"]
        constant = self.constant

        # Floating point rounds the reading, and again as it takes off the offset and the centre.
        raw = abs(firmware.tables["sensor_offset"]) + loop.largest_centre + self.steady_y
        roundings = 5 if firmware.followers else 3
        noise = constant(loop.reading_error) + late
        self.noise = noise + np.array(roundings * u) * (true + noise + constant(raw))
        self.noise += constant(np.full(ny, roundings * tiny))
        reading = true + self.noise + constant(self.steady_y)
        # Its trigger makes at most five roundings between the error and the threshold.
        slack = 8 * u * (firmware.weight * upper * reading + constant(deadband))
        slack += tiny * (2 * firmware.weight * reading + constant(np.full(ny, 8 + 2 * upper)))
        # The relative error is also one of the noise, and of a steady reading other than 0.
        self.unsent = constant(spread * self.steady_y + deadband) + slack
        self.held_error = (1 + spread) * self.noise + self.unsent
        self.loose = spread * true + self.held_error  # h - C z

        # In fixed point z holds the controller's state with its carry, of half a count at most.
        self.carry = constant(np.full(len(firmware.dynamics), Fraction(0 if u else 1, 2)))
        self.state = state + self.carry
        self.held = true + self.loose if kept is None else np.maximum(true + self.loose, kept)
        steady = constant(np.concatenate([self.steady_y, self.steady_state]))
        self.operands = np.hstack([self.held, self.state]) + steady  # magnitudes

    def constant(self, values: Rationals) -> Rationals:
        return np.vstack([np.array([values], dtype=object), zeros(len(self.true) - 1, len(values))])

    def dot_error(self, rows: Rationals, scale: Fraction = Fraction(1)) -> Rationals:
        """Of a sum of products with [h, the state], and up to four more operations on it."""
        u, tiny, count = self.firmware.roundoff, self.firmware.tiny, 2 * (rows.shape[1] + 4)
        underflow = self.constant(tiny * (abs(rows).sum(axis=1) + count * scale))
        return np.asarray(count * u * self.operands @ abs(rows).T + underflow + self.carried(rows))

    def carried(self, rows: Rationals) -> Rationals:
        return np.asarray(self.carry @ abs(rows[:, len(self.loop.C) :]).T)

    def error_in_v(self) -> Rationals:
        firmware, gains = self.firmware, self.firmware.gains
        tables, fixed = firmware.tables, not firmware.roundoff
        if firmware.scheduled:
            error = self.dot_error(
                abs(gains[0]) + abs(gains[1] - gains[0]), 1 + firmware.levels[-1]
            )
            # E - lower may underflow; in fixed point, two truncations at the slope's last bit.
            error += firmware.tiny * self.operands @ abs(tables["gain"][1]).T
            last_bit = [Fraction(fixed, 2 ** int(shift)) for shift in tables["gain_shift"][1]]
            error += self.constant(2 * np.array(last_bit))
        else:
            error = np.max([self.dot_error(gain) for gain in gains], axis=0)
        error += self.constant(np.full(len(gains[0]), Fraction(firmware.whole_outputs, 2)))
        # The equilibrium is that of the first gain. Any other moves v, unless it is at 0.
        steady = np.concatenate([self.steady_y, self.steady_state])
        moved = np.max([abs(gain - gains[0]) @ steady for gain in gains], axis=0)
        with_bias = firmware.bias_error + 2 * firmware.roundoff * self.steady_u
        return np.asarray(error + self.constant(moved + with_bias + self.loop.headroom_tolerance))

    def error_after_saturation(self, output: Rationals) -> Rationals:
        """Adding the offset rounds once more, and the offset itself was rounded."""
        firmware = self.firmware
        raw = output + self.constant(abs(firmware.tables["actuator_offset"]) + self.steady_u)
        constant = self.loop.output_bias + 2 * firmware.tiny + self.loop.headroom_tolerance
        return np.asarray(firmware.roundoff * raw + self.constant(constant))

    def error_in_state(self, output: Rationals) -> Rationals:
        firmware = self.firmware
        u, ny = firmware.roundoff, len(self.loop.C)
        error = self.dot_error(firmware.dynamics) + 2 * u * self.operands[:, ny:]
        if firmware.antiwindup is not None:  # what saturation takes is no more than |v|
            rows, count = abs(firmware.antiwindup), 2 * (firmware.antiwindup.shape[1] + 4)
            error += count * u * output @ rows.T
            error += self.constant(firmware.tiny * (rows.sum(axis=1) + count))
        return np.asarray(error)
