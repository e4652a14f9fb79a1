"""Numbers as a person would write them into a design."""

import math


def digits(value: float, count: int = 4) -> float:
    return float(f"{value:.{count}g}")


def round_number(value: float, up: bool = False) -> float:
    """The next of 1, 2, 5, 10 and so on, downwards or upwards."""
    decade = 10.0 ** math.floor(math.log10(value))
    steps = [digits(step * decade) for step in (1, 2, 5, 10)]
    if up:
        return min(step for step in steps if step >= value * (1 - 1e-9))
    return max(step for step in steps if step <= value * (1 + 1e-9))


def to_step(value: float, step: float, up: bool) -> float:
    """The next multiple of `step`, downwards or upwards."""
    count = math.ceil(value / step - 1e-6) if up else math.floor(value / step + 1e-6)
    return digits(count * step, 12)


def nearest(value: float, step: float) -> float:
    return digits(round(value / step) * step, 12)
