"""A PI or PID for a design with one sensor and one actuator. Imports: design.

`family` holds the stated plants as frequency responses, `gains` finds the best PID for them, and
`loop` puts it into the design, with a trigger.
"""

from todkit.runtime.tuning.loop import PEAK_SENSITIVITY, Tuning, tune

__all__ = ["PEAK_SENSITIVITY", "Tuning", "tune"]
