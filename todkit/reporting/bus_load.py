"""What a CAN bus really carries: the readings with their heartbeats and confirmations."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from todkit.certifier.certify import Certification
from todkit.hil.can.run import run_can
from todkit.runtime.can.block import Block, can_block
from todkit.runtime.can.timing import Schedule, schedule
from todkit.runtime.errors import TodkitError
from todkit.runtime.progress import warn

_SAMPLES = 8000
"""In all the runs together."""
_MOST_RUNS = 20


@dataclass(frozen=True)
class BusLoad:
    """Means over the runs. A load is a share of the bus's time, and of the loop's frames alone."""

    runs: int
    samples: int
    frames: dict[str, float]
    bits: float
    periodic_bits: float
    load: float
    periodic_load: float
    block: Block
    times: Schedule


def bus_load(proof: Certification) -> BusLoad | None:
    """From the model of the bus, and from starts that are drawn as `simulate` draws them."""
    design = proof.flashed.design
    if proof.status != "certified" or not design.link.kind.slotted:
        return None
    samples = min(design.samples, _SAMPLES)
    runs = min(_SAMPLES // samples, _MOST_RUNS)
    starts = np.random.default_rng(0).uniform(-1, 1, (runs, design.state_count))
    if design.plant.is_transfer_function:
        starts[:, 1:] = 0
    frames, bits, periodic = Counter[str](), 0.0, 0.0
    for seed, start in enumerate(starts * design.scenario.start_box):
        flashed = replace(proof.flashed, design=design.replace(scenario={"start": start}))
        try:
            run = run_can(flashed, proof.sources, guarantee=None, samples=samples, seed=seed)
        except TodkitError as error:
            warn(f"The report leaves out the bus load: {error}")
            return None
        frames.update(run.frames)
        bits += (run.bus_bits - run.foreign_bits) / runs
        periodic += (run.periodic_bus_bits - run.foreign_bits) / runs
    capacity = samples * design.plant.period * design.link.bitrate
    means = {kind: n / runs for kind, n in (+frames).items()}
    return BusLoad(
        *(runs, samples, means, bits, periodic, bits / capacity, periodic / capacity),
        block=can_block(design),
        times=schedule(design),
    )
