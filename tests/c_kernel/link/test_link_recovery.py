"""The recovery bound, under every short pattern of faults and under long random ones."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from support.link import ROUGH, small_design
from support.random_designs import random_design

from todkit.hil.harness.plant import SimulatedPlant
from todkit.hil.harness.result import RECOVERY_BOUND
from todkit.hil.harness.tally import Tally
from todkit.hil.serial.host_reference import Mirror
from todkit.hil.serial.loop import Loop
from todkit.hil.wire.device import Role
from todkit.hil.wire.faults import Faults
from todkit.hil.wire.network import Network
from todkit.runtime.native.kernel import Kernel
from todkit.runtime.rounding.flashed import round_design

# When a frame arrives: at once, a sample late, or never.
FATES = (0, 1, None)
RESETS = (None, Role.SENSOR, Role.CONTROLLER)
CALM = (0, 0, None)


def samples_apart(flashed, script, readings):
    """Play (the frame's fate, the replies' fate, a reset) for each sample."""
    mirror = Mirror(flashed)
    mirror.start(Role.SENSOR, 0)
    down, up, apart = {}, {0: mirror.start(Role.CONTROLLER, 0)}, []

    def send(line, frame, sample, fate):
        if fate is not None:
            line[sample + fate] = line.get(sample + fate, b"") + frame

    for k, (frame_fate, reply_fate, reset) in enumerate(script):
        if reset is not None:
            send(up, mirror.start(reset, k + 1), k, reply_fate)
        send(down, mirror.sense(up.pop(k, b""), readings[k]).frame, k, frame_fate)
        acted = mirror.control(down.pop(k, b""))
        send(up, acted.reply, k + 1, reply_fate)
        assert mirror.agreed or not acted.heard
        if not mirror.agreed:
            apart.append(k)
    return apart


@pytest.mark.parametrize("hold", ["last", "model"])
@pytest.mark.parametrize("traffic", [[100, 100], [100, 300], [100, 100, 100, 300, 300]])
def test_every_pattern_of_faults_in_two_samples_is_over_within_the_bound(hold, traffic):
    flashed = round_design(small_design(trigger={"hold": hold}))
    readings = [np.array([traffic[k % len(traffic)], 0.0]) for k in range(12)]
    slowest = 0
    for pattern in product(product(FATES, FATES, RESETS), repeat=2):
        apart = samples_apart(flashed, [CALM] * 2 + list(pattern) + [CALM] * 8, readings)
        # A late frame is a fault until it has arrived.
        ends = [2 + k + (1 in step[:2]) for k, step in enumerate(pattern) if step != CALM]
        if apart:
            slowest = max(slowest, apart[-1] + 1 - max(ends))
    assert slowest == RECOVERY_BOUND


class Wandering(SimulatedPlant):
    """Readings that stay in range and keep the trigger busy, whatever the loop does."""

    def advance(self, output):
        jumps = self._random.random(len(self.x)) < 0.2
        self.x = np.where(jumps, self._random.uniform(-3, 3, len(self.x)), self.x)


def records(design, faults, samples, seed):
    flashed = round_design(design)
    chips = (Mirror(flashed), Mirror(flashed))
    loop = Loop(flashed, chips, Wandering(flashed, 0, seed), Network(faults, seed), None)
    return [loop.step() for _ in range(samples)]


def varied(seed):
    sizes = [{"sensors": 32, "actuators": 16, "delay": 16}, {"sensors": 9}, {}, {}, {}]
    hold = ["last", "model", "model"][seed % 3]
    design = random_design(seed, hold=hold, **sizes[seed % 5])
    return design.replace(link={"heartbeat": 1 + seed % 4, "timeout": 5 + seed % 7})


@pytest.mark.parametrize("seed", range(30))
def test_any_design_recovers_from_random_faults(seed):
    harsh = Faults(drop=0.2, corrupt=0.2, duplicate=0.3, delay=0.3, reset_sensor=0.05)
    tally = Tally()
    for record in records(varied(seed), harsh if seed % 2 else ROUGH, 600, seed):
        tally.add(record)
    assert tally.verdicts["link"] > 0
    assert (tally.mismatches, tally.wrongly_accepted) == (0, 0)
    assert tally.longest_recovery <= RECOVERY_BOUND


@pytest.mark.parametrize("seed", range(15))
def test_without_faults_the_link_gives_the_bare_kernels_outputs(seed):
    design = varied(seed)
    kernel = Kernel(round_design(design))
    for k, record in enumerate(records(design, Faults(), 100, seed)):
        expected = kernel.step(record.reading)
        assert (record.sent, record.output.tobytes()) == (expected.sent, expected.output.tobytes())
        assert record.agreed
        assert (record.frame == "refresh") == (k == 0)


def test_each_kind_of_fault_is_injected_and_follows_the_seed():
    def faults(seed):
        return [record.faults for record in records(small_design(), ROUGH, 1000, seed)]

    assert faults(1) == faults(1) != faults(2)
    assert {fault for sample in faults(1) for fault in sample} == {
        *("drop", "corrupt", "duplicate", "delay", "late", "cut"),
        *("reset_sensor", "reset_controller"),
    }


def test_the_chips_own_counters_miss_no_sample_that_is_apart():
    flashed = round_design(small_design())
    chip, network = Mirror(flashed), Network(replace(ROUGH, reset_sensor=0), 0)
    loop = Loop(flashed, (chip, chip), Wandering(flashed, 0, 0), network, None)
    seen = [(loop.step(), chip.counters[0]) for _ in range(3000)]
    unseen = [k for k, (r, _) in enumerate(seen[:-1]) if not r.agreed and r.status == "ok"]
    assert len(unseen) > 20
    assert all(seen[k + 1][1] == seen[k][1] + 1 for k in unseen)


@pytest.mark.parametrize(("fault_at", "apart_at", "beyond"), [(3, 4, 0), (3, 5, 1), (None, 0, 1)])
def test_sides_apart_for_no_recent_fault_are_beyond_the_bound(fault_at, apart_at, beyond):
    tally = Tally()
    for k, record in enumerate(records(small_design(), Faults(), 8, 0)):
        tally.add(replace(record, faults=["drop"] * (k == fault_at), agreed=k != apart_at))
    assert tally.longest_recovery == RECOVERY_BOUND + beyond
