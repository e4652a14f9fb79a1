"""What the link really carries: the messages with their framing, heartbeats and answers."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from todkit.certifier.certify import Certification
from todkit.hil.boards.build import build_firmware
from todkit.hil.boards.catalog import find_board
from todkit.hil.boards.emulators import launch
from todkit.hil.links import run_hil
from todkit.runtime.rounding.flashed import Flashed

_SAMPLES = 8000
"""In all the runs together."""
_MOST_RUNS = 20


@dataclass(frozen=True)
class Traffic:
    """Means over the runs."""

    runs: int
    samples: int
    frames: dict[str, float]
    bytes: dict[str, float]
    periodic_bytes: int

    @property
    def share(self) -> float:
        return sum(self.bytes.values()) / self.periodic_bytes


def random_starts(proof: Certification) -> tuple[list[Flashed], int]:
    """The design with each of some starts, drawn as `simulate` draws them, and a run's samples."""
    design = proof.flashed.design
    samples = min(design.samples, _SAMPLES)
    runs = min(_SAMPLES // samples, _MOST_RUNS)
    starts = np.random.default_rng(0).uniform(-1, 1, (runs, design.state_count))
    if design.plant.is_transfer_function:
        starts[:, 1:] = 0
    designs = [design.replace(scenario={"start": x}) for x in starts * design.scenario.start_box]
    return [replace(proof.flashed, design=each) for each in designs], samples


def serial_traffic(proof: Certification) -> Traffic:
    """From the harness on this computer."""
    starts, samples = random_starts(proof)
    runs, name = len(starts), proof.flashed.design.name
    frames, sizes = Counter[str](), Counter[str]()
    with launch(build_firmware(proof.sources, name, find_board("loopback"))) as port:
        for seed, flashed in enumerate(starts):
            run = run_hil(
                flashed, proof.sources, guarantee=None, ports=[port], samples=samples, seed=seed
            )
            frames.update(run.frames)
            sizes.update(run.wire_bytes)
    means = [{kind: n / runs for kind, n in (+total).items()} for total in (frames, sizes)]
    return Traffic(runs, samples, means[0], means[1], run.periodic_bytes)
