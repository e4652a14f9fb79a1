"""Logs of plants that no offered model matches, and how the identified loop does on each.

    python benchmarks/identify.py [--logs 200] [--first 0] [--fit-only]

Each plant has a third lag, and some have a zero. Each log has noise, counts and drift, and some
start away from equilibrium, run in closed loop, or have rows only on a change. The kernel then
controls the true plant, with the same noise and drift, under a target and a load from the design's
ranges. Its worst error over the last third of the run is set against the certified one.
"""

import argparse
import statistics
import tempfile
import time
import warnings
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np
from scipy.linalg import expm
from scipy.signal import tf2ss

import todkit
from todkit.runtime.identify.estimate import estimate
from todkit.runtime.identify.proposal import Hardware, Proposal
from todkit.runtime.identify.record import read_record
from todkit.runtime.tuning import tune

KINDS = ("lag", "lag", "lag", "balanced", "delay", "zero", "ringing", "integrator")
TESTS = ("step", "up and down", "stairs", "random", "closed loop")
LONGEST_RUN = 9000


class Truth:
    """A plant whose input runs from 0 to 100, with its sensor."""

    def __init__(self, seed: int) -> None:
        self.random = random = np.random.default_rng(seed)
        self.kind, self.test = KINDS[seed % len(KINDS)], TESTS[seed % len(TESTS)]
        self.lag = lag = 10 ** random.uniform(-1, 4)
        second = lag * self.between(*{"balanced": (0.4, 1)}.get(self.kind, (0.04, 0.3)))
        third = second * self.between(0.15, 0.9)
        self.delay = lag * self.between(*{"delay": (0.7, 3)}.get(self.kind, (0.01, 0.2)))
        self.gain = self.between(0.05, 20) * random.choice([1, 1, 1, -1])
        self.reach = 100 * abs(self.gain)
        factors, self.numerator = [[lag, 1], [second, 1], [third, 1]], np.array([self.gain])
        self.balance = 0.0
        if self.kind == "zero":
            factors.append([1.5 * lag, 1])
            self.numerator = self.gain * np.array([lag * random.uniform(0.9, 2), 1])
        elif self.kind == "ringing":
            factors[0] = [(lag / 2) ** 2, lag * random.uniform(0.25, 0.7), 1]
        elif self.kind == "integrator":
            factors[0], self.balance = [3 * lag, 0], 50.0
        self.denominator = reduce(np.polymul, factors)
        self.response = lag + second + third + self.delay
        self.offset = random.uniform(-0.2, 0.5) * self.reach
        self.resolution = float(f"{self.reach * self.between(3e-4, 4e-3):.1g}")
        self.noise = self.resolution * self.between(0.1, 1.5)
        self.drift = self.reach * random.uniform(0.002, 0.01), random.uniform(0, 2 * np.pi)
        self.change = 0.0
        if seed % 3 == 0:
            self.change = self.resolution * np.ceil(5 * self.noise / self.resolution + 0.5)

    def between(self, low: float, high: float) -> float:
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def reading(self, output: float) -> float:
        noisy = output + self.noise * self.random.standard_normal()
        return self.resolution * round(noisy / self.resolution)

    def frequency_response(self, s: np.ndarray) -> np.ndarray:
        ratio = np.polyval(self.numerator, s) / np.polyval(self.denominator, s)
        return ratio * np.exp(-self.delay * s)


class Run:
    """The true plant, sampled exactly, with a drift of a tenth of a turn in each response time."""

    def __init__(self, truth: Truth, period: float) -> None:
        self.truth, self.period, self.samples = truth, period, 0
        scale = truth.lag ** -np.arange(len(truth.denominator))[::-1].astype(float)
        A, B, self.C, _ = tf2ss(
            truth.numerator * scale[-len(truth.numerator) :], truth.denominator * scale
        )
        whole, fraction = divmod(truth.delay / period, 1)
        system = np.block([[A, B], [np.zeros((1, len(A) + 1))]]) * period / truth.lag
        full, late = expm(system), expm(system * (1 - fraction))
        self.A, self.B, self.newer = full[:-1, :-1], full[:-1, -1], late[:-1, -1]
        self.x, self.inputs = np.zeros(len(A)), [0.0] * (int(whole) + 1)

    @property
    def output(self) -> float:
        size, phase = self.truth.drift
        turn = 0.2 * self.samples * self.period / self.truth.response
        return float(self.truth.offset + self.C[0] @ self.x + size * np.sin(phase + turn))

    def advance(self, input: float, load: float = 0.0) -> None:
        self.inputs.append(input - self.truth.balance)
        older, newer = self.inputs.pop(0), self.inputs[0]
        self.x = self.A @ self.x + self.B * (older + load) + self.newer * (newer - older)
        self.samples += 1


def log_of(truth: Truth) -> str:
    random, rows = truth.random, truth.random.integers(300, 1200)
    length = truth.response * random.uniform(5, 8) * (1 if truth.test == "step" else 1.8)
    run, height = Run(truth, length / rows), random.uniform(40, 100)
    shares = {
        "step": [1] * 10,
        "up and down": [1] * 5 + [0] * 5,
        "stairs": [0.4] * 3 + [1] * 4 + [0.6] * 3,
    }.get(truth.test, random.uniform(0, 1, 14))
    if truth.balance:
        shares, height = np.tile([1, -1, -1, 1], 3) * random.uniform(0.6, 1), 50
    if truth.test != "step" and random.random() < 0.4:  # An earlier test has not died away.
        for _ in range(round(truth.response / run.period)):
            run.advance(truth.balance + 0.4 * height)
    lines, last, input = ["time (s),pwm (%),measured"], (np.inf, np.inf), truth.balance
    for row in range(rows):
        reading = truth.reading(run.output)
        if row >= rows // 25:
            input = round(truth.balance + height * shares[row * len(shares) // rows])
        if row >= rows // 25 and truth.test == "closed loop":
            error = (input - truth.balance) - (reading - truth.offset) / truth.gain
            input = round(np.clip(truth.balance + (input - truth.balance) + 0.7 * error, 0, 100))
        due = abs(reading - last[1]) > truth.change - 1e-9 * truth.resolution
        if due or input != last[0]:
            lines.append(f"{row * run.period:.9g},{input}," + f"{reading:.9g}" * bool(due))
            last = input, reading if due else last[1]
        run.advance(input)
    return "\n".join(lines)


def true_peak(truth: Truth, design: todkit.Design) -> float:
    """The peak sensitivity of the tuned PID on the true plant. Its hold counts as half a sample."""
    pid, period = design.controller.pid, design.plant.period
    s = 1j * np.geomspace(1e-3 / truth.response, np.pi / period, 2000)
    z = np.exp(s * period)
    derivative = pid.kd * (z - 1) / ((pid.filter + period) * z - pid.filter)
    law = (pid.kp + pid.ki * period / (z - 1) + derivative) * (1 - 1 / z) / (s * period)
    return float(1 / np.abs(1 + law * truth.frequency_response(s)).min())


def worst_error(truth: Truth, design: todkit.Design) -> float:
    random, period = truth.random, design.plant.period
    kernel, run = todkit.Kernel(design), Run(truth, period)
    target = random.uniform(design.setpoint.min[0], design.setpoint.max[0])
    load = random.choice([-1, 1]) * design.disturbance.steady[0]
    samples = min(round(3 * design.scenario.duration / period), LONGEST_RUN)
    kernel.setpoint(target)
    errors = []
    for _ in range(samples):
        output = run.output
        errors.append(abs(output - target))
        run.advance(kernel.step(truth.reading(output))[0], load)
    return max(errors[2 * samples // 3 :])


@dataclass
class Outcome:
    gain_inside: bool
    peak: float
    certified: bool = False
    error: float = np.inf
    bound: float = np.inf
    diverged: bool = False


def trial(seed: int, folder: Path, fit_only: bool) -> Outcome:
    truth, path = Truth(seed), folder / f"log{seed}.csv"
    path.write_text(log_of(truth))
    reports, result = bool(truth.change), None
    if fit_only:
        hardware = Hardware(actuator=(0, 100), reports=reports)
        found = estimate(read_record(path), actuator=hardware.actuator)
        design = tune(Proposal("trial", found, hardware).design).design
    else:
        result = todkit.identify(path, actuator=(0, 100), reports=reports)
        found, design = result.estimate, result.design
    slow = 1e-5j / truth.response
    ratio = truth.frequency_response(slow) / found.fit.gain
    ratio *= np.exp(-found.fit.dynamics.response(slow.imag))
    outcome = Outcome(abs(ratio - 1) <= found.tolerance["gain"], true_peak(truth, design))
    if result is not None:
        proof = result.certification
        error = worst_error(truth, design)
        outcome.diverged, outcome.error = error > truth.reach / 4, error / truth.resolution
        if proof.start_box_inside:
            outcome.certified, outcome.bound = True, proof.tracking_error[0] / truth.resolution
    shares = "/".join(f"{share:.2f}" for share in found.tolerance.values())
    print(
        f"{seed:3} {truth.kind:10} {truth.test:11} {'on change' * reports:9} tolerance {shares} "
        f"gain {abs(ratio):.2f} peak {outcome.peak:.2f} error {outcome.error:.1f} bound "
        f"{outcome.bound:.1f}",
        *(caution[:24] for caution in found.cautions),
        flush=True,
    )
    return outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="The seed of the first log.")
    parser.add_argument("--fit-only", action="store_true", help="Neither certify nor run.")
    options = parser.parse_args()
    warnings.simplefilter("ignore", todkit.TodkitWarning)
    outcomes = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(options.first, options.first + options.logs):
            try:
                outcomes.append(trial(seed, Path(folder), options.fit_only))
            except todkit.TodkitError as error:
                print(f"{seed:3} refused: {error}", flush=True)
    peaks = [each.peak for each in outcomes]
    print(f"\n{options.logs} logs, {len(outcomes)} designs, {time.process_time():.0f} CPU seconds")
    print(f"True gain within the tolerance: {sum(each.gain_inside for each in outcomes)}")
    print(f"True peak sensitivity up to 1.6: {sum(peak <= 1.6 for peak in peaks)}")
    print(f"True peak sensitivity: median {statistics.median(peaks):.2f}, worst {max(peaks):.2f}")
    if certified := [each for each in outcomes if each.certified]:
        print(f"Certified from the start: {len(certified)}")
        print(f"Diverged: {sum(each.diverged for each in outcomes)}")
        print(f"Within the certified error: {sum(each.error <= each.bound for each in certified)}")
        for name in ("bound", "error"):
            counts = statistics.median(getattr(each, name) for each in certified)
            print(f"Median {name}: {counts:.1f} sensor counts")


if __name__ == "__main__":
    main()
