"""The closed loop of the flashed numbers and the stated plant: its state z, and its signals.

z is measured from the equilibrium, and the readings in counts are y = C z + D w.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from todkit.certifier.checker.exact import Rationals, eye, require, zeros
from todkit.certifier.checker.firmware import Firmware, read_firmware
from todkit.certifier.checker.plant.enclosure import Fineness, Motions, enclose, history_of
from todkit.certifier.checker.plant.skew import LateReadings, late_readings
from todkit.certifier.checker.plant.statement import Statement, read_statement
from todkit.certifier.checker.plant.tolerance import Box, enclosing, steady
from todkit.certifier.checker.proof.equilibrium import Equilibrium, find_equilibrium

CERTIFICATE_VERSION = 3

_MOST_STATES = 400

Derived = TypeVar("Derived")


@dataclass(frozen=True)
class Layout:
    """Where each part of z is. Queues hold their oldest input first."""

    x: slice
    state: slice
    """The controller's, in counts. In a burst, that of the sensor side's twin if there is one."""
    queue: slice
    """The inputs on their way, in the plant's units."""
    kept: slice
    """What the law goes on holding if the next frame is lost."""
    own_state: slice
    twin_queue: slice
    own_queue: slice
    """These three are empty unless a twin of the law runs on through a burst, apart from it. The
    queues are the predictors', in counts."""

    @property
    def size(self) -> int:
        return int(self.own_queue.stop)

    @property
    def has_twin(self) -> bool:
        return bool(self.size > self.kept.stop)


@dataclass(frozen=True)
class LinearLoop:
    firmware: Firmware
    stated: Statement
    plant: Statement
    """The same as a polytope of plants with a latency, which may have more in it."""
    fineness: Fineness
    layout: Layout
    version: int
    """The certificate's. An argument that was added later must not change its figures."""

    @cached_property
    def _derived(self) -> dict[str, Any]:
        return {}

    def once(self, derive: Callable[..., Derived], *given: object) -> Derived:
        """derive(self, *given), kept for when a search and then the verdict ask for the same."""
        key = f"{derive.__name__} {given!r}"
        if key not in self._derived:
            self._derived[key] = derive(self, *given)
        return cast(Derived, self._derived[key])

    @cached_property
    def motions(self) -> Motions:
        return enclose(self.plant, self.fineness)

    @cached_property
    def equilibrium(self) -> Equilibrium:
        """For every target and steady load."""
        return self._equilibrium(passing=False)

    @cached_property
    def ramp_equilibrium(self) -> Equilibrium:
        """Also for the working set points on the way from the offset."""
        return self.equilibrium if self.firmware.slew is None else self._equilibrium(passing=True)

    def _equilibrium(self, passing: bool) -> Equilibrium:
        scaled = len(self.plant.models) > len(self.stated.models)
        plant = steady(self.stated, Box.of(self.stated)) if scaled else self.plant
        found = find_equilibrium(self.firmware, plant, passing)
        return found.thinned() if self.version >= 3 else found

    @property
    def equilibrium_moves(self) -> bool:
        """A target or a steady load moves the equilibrium from the operating point."""
        plant = self.plant
        return bool(self.firmware.followers or plant.load_low.any() or plant.load_high.any())

    @property
    def plant_is_constant(self) -> bool:
        """The claims are for one mix of the corners at a time, and not for one that changes."""
        stated = self.stated
        doubted = any(stated.tolerance[:3])
        return bool(self.equilibrium_moves or doubted or stated.reports or stated.relay.window)

    def part(self, where: slice) -> Rationals:
        """The rows that pick this part of z."""
        rows = zeros(where.stop - where.start, self.layout.size)
        rows[:, where] = eye(len(rows))
        return rows

    def over_z(self, rows: Rationals) -> Rationals:
        """Rows over x, as rows over z."""
        return np.hstack([rows, zeros(len(rows), self.layout.size - self.plant.states)])

    @cached_property
    def late_readings(self) -> LateReadings:
        """Over z, and in counts."""
        unit, layout = self.plant.sensor_unit[:, None], self.layout
        nodes = self.firmware.tables.get("can_node", np.arange(len(unit)))
        late = late_readings(self.plant, nodes, self.fineness.skew_degree)

        def in_counts(rows: Rationals) -> Rationals:
            wider = zeros(len(rows), layout.size)
            wider[:, layout.x], wider[:, layout.queue] = np.split(rows / unit, [layout.x.stop], 1)
            return wider

        shifts = [in_counts(shift) for shift in late.shifts]
        return LateReadings(shifts, in_counts(late.gap), late.load / unit[:, 0])

    @cached_property
    def on_time(self) -> list[Rationals]:
        """Each C that the plant may have, the nominal one first."""
        distinct = {tuple(C.flat): C for C in self.plant.outputs}.values()
        return [self.over_z(C / self.plant.sensor_unit[:, None]) for C in distinct]

    @cached_property
    def outputs(self) -> list[Rationals]:
        """The same, for each choice of the nodes that read late."""
        return [C + shift for C in self.on_time for shift in self.late_readings.shifts]

    @property
    def C(self) -> Rationals:
        return self.on_time[0]

    @property
    def D(self) -> Rationals:
        return self.plant.noise_matrix / self.plant.sensor_unit[:, None]

    @property
    def F(self) -> Rationals:
        return self.over_z(self.plant.performance_matrix)

    @property
    def plant_state(self) -> Rationals:
        return self.part(self.layout.x)

    @property
    def controller_state(self) -> Rationals:
        return self.part(self.layout.state)

    @property
    def highest_level(self) -> Fraction:
        """The largest E that a held value can be off by. A lone sensor is exact once it speaks."""
        return self.firmware.levels[0 if len(self.C) == 1 else -1]

    @cached_property
    def offset_error(self) -> Rationals:
        """What rounding took from each sensor's offset."""
        stated = self.plant.sensor_offset / self.plant.sensor_unit
        return np.asarray(abs(stated - self.firmware.tables["sensor_offset"]))

    @cached_property
    def reading_error(self) -> Rationals:
        """The most that noise and the rounding of a reading, its offset and its centre add."""
        noise: Rationals = self.plant.noise / self.plant.sensor_unit
        noise = noise + Fraction(self.plant.whole_readings, 2)
        turns = self.firmware.wrap_error(self.plant.whole_readings)
        return np.asarray(noise + self.offset_error + self.firmware.centre_error + turns)

    @cached_property
    def largest_centre(self) -> Rationals:
        firmware = self.firmware
        working = np.maximum(-firmware.working_low, firmware.working_high)
        return np.asarray(abs(firmware.centring) @ working + firmware.centre_error)

    def actuator_headroom(self, equilibrium: Equilibrium) -> Rationals:
        """From the steady output to the nearer end of its range. Negative if it cannot be held."""
        least, most = equilibrium.span(equilibrium.u)
        headroom = np.minimum(
            self.firmware.actuator_high - most, least - self.firmware.actuator_low
        )
        return np.where((headroom < 0) & (headroom >= -self.headroom_tolerance), 0, headroom)

    @cached_property
    def headroom_tolerance(self) -> Rationals:
        """A steady output may be right at an end. What rounding puts beyond counts as an error."""
        return np.asarray(self.ramp_equilibrium.most(self.equilibrium.u) / 10**10)

    @cached_property
    def output_bias(self) -> Rationals:
        stated = self.plant.actuator_offset / self.plant.actuator_unit
        return np.asarray(abs(stated - self.firmware.tables["actuator_offset"]))


def build_loop(
    header: Mapping[str, Any],
    record: Mapping[str, Any],
    fineness: Fineness | None = None,
    version: int = CERTIFICATE_VERSION,
) -> LinearLoop:
    """`record` is the `plant` of a certificate of this `version`."""
    firmware = read_firmware(header)
    ny, nu, nc = len(firmware.weight), len(firmware.actuator_high), len(firmware.dynamics)
    plant = read_statement(record, ny, nu, len(firmware.followers), version)
    require(header["macros"]["HEADER_VERSION"] <= version, "the header is newer than its proof")
    _check_reports_and_relay(firmware, plant, bool(header["macros"].get("REPORTS")))
    require(plant.whole_readings or firmware.roundoff, "readings must be whole here")
    # The header's delay only serves the predictor, so a dead time need not be in it.
    same = plant.dead_time or plant.input_delay == firmware.delay
    require(same, "the plant's delay is not the header's")
    # Otherwise the safe output could take over in a burst that follows a silence.
    patience = firmware.tables["timeout"] - firmware.tables["heartbeat"]
    require(plant.max_lost < patience, "the link times out within a burst of lost frames")
    # The link tells its user when the loop has left the certificate, by a count of its own.
    require(firmware.max_lost <= plant.max_lost, "the header allows a longer burst than the proof")
    if header["macros"].get("NODES"):
        some = len(firmware.weight) > 1 and plant.max_lost > 0
        stated = plant.skew > 0 and plant.partial_loss == some
        require(stated, "the header is for a CAN bus, and the certificate's link is not")
    predicts, lossy = len(firmware.model) > 0, plant.max_lost > 0
    require(not (predicts and plant.partial_loss), "a predictor cannot follow a partial loss")

    twin, wider = predicts and lossy, enclosing(plant)
    lengths = [plant.states, nc, history_of(wider) * nu, ny * bool(wider.max_lost), nc * twin]
    ends = np.cumsum([0, *lengths, *[firmware.delay * nu * twin] * 2]).tolist()
    require(ends[-1] <= _MOST_STATES, "the loop has too many states to check")
    layout = Layout(*map(slice, ends[:-1], ends[1:]))
    return LinearLoop(firmware, plant, wider, fineness or Fineness(), layout, version)


def _check_reports_and_relay(firmware: Firmware, plant: Statement, takes_reports: bool) -> None:
    tables, reports = firmware.tables, plant.reports
    flashed = [tables.get(f"relay_{key}", 0) for key in ("window", "on", "off")]
    require(flashed == list(plant.relay), "the header's relay is not the stated one")
    require(takes_reports == bool(reports), "the header and the certificate differ about reports")
    if reports is None:
        return
    own = tables["report_calls"] * reports.interval <= reports.heartbeat
    require(own, "the header's reporter does not keep the stated heartbeat")
    # The safe output must not take over, nor the controller say that a report is overdue, before
    # the longest stated silence has passed. The header holds `overdue` to `timeout` at most.
    silence = ((plant.max_lost + 1) * reports.heartbeat + plant.latency) / plant.periods[0]
    require(
        tables["overdue"] == silence // 1 + 1, "the header allows another silence than the proof"
    )
