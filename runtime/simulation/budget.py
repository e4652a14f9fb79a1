"""What a run spends, in packets, switchings and charge, and the error that this buys."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from todkit.runtime.design import Design
from todkit.runtime.result import Result

SUMS = ("up", "down", "switchings", "safe", "worst_error", "rms_error")
"""The fields of `host_totals` that a budget is made from."""

_DAY = 86400


@dataclass(frozen=True, kw_only=True)
class Budget(Result):
    """The fields that a simulation and a single run share. Over many runs, each is a mean."""

    packets_up: float = 0.0
    """From the sensors in a run, lost or not, with heartbeats and repeats. 0 without a link."""
    packets_down: float = 0.0
    """From the controller: acknowledgements and requests."""
    packets_per_day: float | None = None
    """Both ways."""
    reports_per_day: float | None = None
    """From the sensors."""
    switchings_per_day: float | None = None
    """Of all relays together, on or off."""
    safe_time: float = 0.0
    """Seconds of a run on the safe output, after the law first ran."""
    worst_error: float | None = None
    rms_error: float | None = None
    """The distance of a sensor's true value from its target, once it has reached it."""
    battery_days: float | None = None
    """How long `battery` lasts in a sensor that sends its even share."""


def budget_fields(
    design: Design, senders: int, means: Mapping[str, float], has_targets: bool
) -> dict[str, Any]:
    """From the means of `SUMS`. `senders` is 0 where there is no link."""
    period, up, down = design.plant.period, means["up"], means["down"]
    days = design.samples * period / _DAY
    fields = {
        "packets_up": up,
        "packets_down": down,
        "switchings_per_day": means["switchings"] / days if design.relay else None,
        "safe_time": means["safe"] * period,
    }
    if has_targets:
        fields |= {key: means[key] for key in ("worst_error", "rms_error")}
    if senders:
        fields |= {"packets_per_day": (up + down) / days, "reports_per_day": up / days}
    if senders and design.battery is not None:
        wakes = _DAY / design.link.interval
        fields["battery_days"] = design.battery.life(wakes, (up / senders + down) / days)
    return fields


_COLUMNS: dict[str, Callable[[Budget], float | None]] = {
    "packets up": lambda run: run.packets_up,
    "down": lambda run: run.packets_down,
    "a day": lambda run: run.packets_per_day,
    "worst error": lambda run: run.worst_error,
    "rms": lambda run: run.rms_error,
    "safe, s": lambda run: run.safe_time or None,
    "switchings a day": lambda run: run.switchings_per_day,
    "battery, days": lambda run: run.battery_days,
}


def budget_table(rows: Mapping[str, Budget]) -> list[str]:
    """The lines of a table, without the columns that no row has."""
    names = ["", *rows]
    lines = [name.ljust(max(map(len, names))) for name in names]
    for title, figure in _COLUMNS.items():
        figures = [figure(run) for run in rows.values()]
        if any(value is not None for value in figures):
            cells = [title, *(_number(value or 0) for value in figures)]
            width = 2 + max(map(len, cells))
            lines = [line + cell.rjust(width) for line, cell in zip(lines, cells, strict=True)]
    return lines


def _number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e12 else f"{value:.3g}"
