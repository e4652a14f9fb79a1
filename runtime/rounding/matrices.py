"""Matrix rows in the target format. In fixed point each row gets as many fractional bits as its
accumulator allows when every operand is at the end of its range."""

from dataclasses import dataclass

import numpy as np

from todkit.runtime.arrays import Array
from todkit.runtime.errors import TodkitError
from todkit.runtime.rounding.formats import Format

_WORST_ERROR = 0.02


@dataclass(frozen=True)
class Rows:
    """The matrix factors / 2^shifts, and what it was rounded from."""

    key: str
    wanted: Array
    factors: Array
    shifts: Array

    @property
    def values(self) -> Array:
        return self.factors * 2.0 ** -self.shifts[:, None]

    @property
    def errors(self) -> Array:
        """The relative rounding error of each entry."""
        return np.abs(self.values - self.wanted) / np.where(self.wanted, np.abs(self.wanted), 1)

    def simplest(self) -> "Rows":
        """The same matrix with no more fractional bits than it uses, so that 1 stays 1."""
        factors, shifts = self.factors.copy(), self.shifts.copy()
        while (even := (shifts > 0) & (factors % 2 == 0).all(axis=1)).any():
            factors[even] /= 2
            shifts[even] -= 1
        return Rows(self.key, self.wanted, factors, shifts)


def round_rows(
    key: str,
    wanted: Array,
    ranges: Array,
    fmt: Format,
    factor_bits: int,
    base: Rows | None = None,
    bias: Array | None = None,
) -> Rows:
    """Round `wanted`, whose columns multiply values within `ranges`.

    The rows of a slope are added to those of their `base`, so both must fit one accumulator.
    So must up to `bias` counts.
    """
    count = len(wanted)
    if not fmt.fixed:
        factors = fmt.nearest(wanted)
        if not np.all(np.abs(factors) @ ranges < 2.0 ** (110 if fmt.bits == 32 else 900)):
            raise TodkitError(
                f"{fmt.name} is too narrow for {key}: its products could overflow. "
                "Give sensors.range, or use other units"
                + (f" or {_wider(fmt)}" if fmt.bits == 32 else "")
            )
        return Rows(key, wanted, factors, np.zeros(count))
    shifts = np.zeros(count)
    for r, row in enumerate(wanted):
        most = 2 * fmt.bits - 2 if base is None else int(base.shifts[r])
        beside = 0.0 if base is None else float(np.abs(base.values[r]) @ ranges)
        beside += 0.0 if bias is None else float(bias[r])
        shift = _finest_shift(row, ranges, beside, most, fmt, factor_bits)
        if shift is None:
            raise TodkitError(
                f"{fmt.name} is too narrow for row {r + 1} of {key}: at the end of their ranges "
                f"its inputs sum to {np.abs(row) @ ranges:.3g} counts. Use smaller sensor ranges "
                f"or a coarser actuators.resolution, or {_wider(fmt)}"
            )
        shifts[r] = shift
    return Rows(key, wanted, fmt.nearest(wanted * 2.0 ** shifts[:, None]), shifts)


def refuse_coarse(rows: Rows, ranges: Array, fmt: Format) -> None:
    """Refuse a row that rounding has changed by more than a few per cent of its full scale."""
    lost = np.abs(rows.values - rows.wanted) @ ranges
    for r in np.flatnonzero(lost > _WORST_ERROR * (np.abs(rows.wanted) @ ranges) + 2.0**-10):
        raise TodkitError(
            f"{fmt.name} is too coarse for row {r + 1} of {rows.key}: rounding changes its result "
            f"by up to {lost[r]:.3g} counts. Use smaller sensor ranges, or {_wider(fmt)}"
        )


def refuse_lost(dynamics: Rows, sensors: int, fmt: Format) -> None:
    """Refuse an integrator whose largest gain rounding has changed by more than a few per cent."""
    for j, row in enumerate(dynamics.wanted):
        i = int(np.abs(row[:sensors]).argmax())
        if row[sensors + j] == 0 and dynamics.errors[j, i] > _WORST_ERROR:
            raise TodkitError(
                f"{fmt.name} is too coarse for the integrator in state {j + 1} of the controller: "
                f"rounding changes its gain by {dynamics.errors[j, i]:.0%}. Use smaller sensor "
                f"ranges, or {_wider(fmt)}"
            )


def as_good(narrow: Rows, wide: Rows, allowed: float) -> bool:
    """Is each row with narrow factors within `allowed`, or nearly as fine as with wide ones?"""
    exact_enough = (narrow.errors <= allowed) | (wide.factors == 0)
    return bool(np.all(exact_enough.all(axis=1) | (narrow.shifts >= wide.shifts - 2)))


def _finest_shift(
    row: Array, ranges: Array, beside: float, most: int, fmt: Format, factor_bits: int
) -> int | None:
    shifts = np.arange(most, -1, -1)
    scale = 2.0**shifts
    factors = np.abs(np.rint(scale[:, None] * row))
    # The last two terms are headroom for the rounding half, a carry and the value being advanced.
    load = (factors @ ranges + beside * scale + scale + 2.0 ** (fmt.bits + 1)) * (1 + 1e-12)
    fits = (factors.max(axis=1, initial=0) < 2 ** (factor_bits - 1)) & (
        load < 2.0 ** (2 * fmt.bits - 1)
    )
    return int(shifts[fits.argmax()]) if fits.any() else None


def _wider(fmt: Format) -> str:
    return 'target.format = "q31"' if fmt.name == "q15" else 'target.format = "f64"'
