"""How long `certify` takes, in CPU seconds and as ratios within one run.

python benchmarks/certify_speed.py                the reactor, beside the paper's LMI as printed
python benchmarks/certify_speed.py table          a heater, by dead time and lost frames
python benchmarks/certify_speed.py DESIGN.toml..  each design, with its answer
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import cvxpy as cp
import numpy as np

import todkit

REPEATS = 3
DEAD_TIMES = (5, 50, 200)
BURSTS = (0, 2, 20)


def printed_lmi(design: todkit.Design) -> tuple[float, str]:
    """Theorem 1 with its Z and all sign patterns: the least l2-gain at sigma = 1."""
    (A, B), plant, trigger = design.sampled[0], design.plant, design.trigger
    C, D, F = plant.C, plant.noise_matrix, plant.performance_matrix
    nx, ny, nw, nz = len(A), len(C), D.shape[1], len(F)
    levels, gains = (trigger.lower, trigger.upper), design.controller.gains
    P = [cp.Variable((nx, nx), symmetric=True) for _ in range(2)]
    gain_squared = cp.Variable()

    def diagonal(*blocks: cp.Expression) -> cp.Expression:
        return cp.bmat(
            [[a if a is b else np.zeros((a.shape[0], b.shape[1])) for b in blocks] for a in blocks]
        )

    constraints = []
    for signs, q in product(product((1, -1), repeat=ny), range(2)):
        weights = cp.Variable((2 * ny, 2 * ny), symmetric=True)
        Z = cp.Variable((ny, ny), symmetric=True)
        L, N, M = weights[:ny, :ny], weights[:ny, ny:], weights[ny:, ny:]
        corner = L - M - (N - N.T)
        R = cp.bmat([[L + M + N + N.T, corner], [corner.T, L + M + Z]])
        Xi = diagonal(P[q], np.eye(nz), R)
        constraints.append(weights >= 0)
        for p in range(2):
            BK, Lambda = design.sign * B @ gains[p], levels[p] * np.diag(trigger.weight * signs)
            H = np.block(
                [
                    [A + BK @ C, BK @ D, BK],
                    [F, np.zeros((nz, nw + ny))],
                    [Lambda @ C, Lambda @ D, np.zeros((ny, ny))],
                    [np.zeros((ny, nx + nw)), np.eye(ny)],
                ]
            )
            Gamma, Phi = diagonal(P[p], gain_squared * np.eye(nw), N + N.T + Z), H.T @ Xi
            whole = cp.bmat([[Gamma, Phi], [Phi.T, Xi]])
            constraints.append((whole + whole.T) / 2 >> 1e-8 * np.eye(whole.shape[0]))
    problem = cp.Problem(cp.Minimize(gain_squared), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver="CLARABEL")
    return float(np.sqrt(problem.value)), problem.status


def command(folder: str, *arguments: str | Path) -> tuple[float, dict]:
    """The least CPU time of a todkit command, interpreter start and imports included.

    The first run leaves the bytecode that an installed package has.
    """
    line = [sys.executable, "-X", f"pycache_prefix={folder}", "-m", "todkit", *arguments, "--json"]
    settings = {key: a for key, a in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    times = []
    for _ in range(REPEATS):
        start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        done = subprocess.run(line, capture_output=True, check=True, env=settings)
        times.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start)
    return min(times), json.loads(done.stdout)


def beside_the_paper() -> None:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as bytecode:
        file = Path(folder, "reactor.toml")
        design = todkit.init(file, "reactor-q15")
        times = []
        for _ in range(REPEATS):
            start = time.process_time()
            gain, status = printed_lmi(design)
            times.append(time.process_time() - start)
        baseline = min(times)
        print(f"{'LMI as printed, one solve':30}{baseline:6.2f} s  l2-gain {gain:.4g} ({status})")
        for options in (["--quick"], ["--method", "paper"], []):
            seconds, found = command(bytecode, "certify", file, *options, "-o", folder)
            print(
                f"{' '.join(['todkit certify', *options]):30}{seconds:6.2f} s "
                f"{baseline / seconds:5.1f} x  l2-gain {found['l2_gain']}, "
                f"decay rate {found['decay_rate']}, ultimate bound {found['ultimate_bound']}"
            )
        print(f"{'todkit verify':30}{command(bytecode, 'verify', folder)[0]:6.2f} s")


def timed(design: todkit.Design) -> tuple[float, dict]:
    """In this process and without the imports, which would flatter every ratio."""

    def spent() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    start = spent()
    with warnings.catch_warnings(action="ignore"):
        found = todkit.certify(design).as_dict()
    return spent() - start, found


def answer(found: dict) -> str:
    said = found["status"]
    if said == "certified":
        figure = "tracking_error" if found["tracking_error"] else "ultimate_bound"
        bound, floor = np.max(found[figure]), np.max(found[f"{figure}_floor"] or 0)
        box = "inside" if found["start_box_inside"] else "outside"
        said = f"{found['method']}: {bound:.4g}, floor {floor:.4g}, start box {box}"
    return said + (f"; suggestion {json.dumps(found['suggestion'])}" if found["suggestion"] else "")


def heater(samples: int, max_lost: int) -> todkit.Design:
    """A lag of 100 s behind a dead time of 10 s, under a SIMC PI. Only the period changes."""
    plant = {"time": "continuous", "period": 10 / samples, "dead_time": 10.0}
    return todkit.Design(
        name="heater",
        plant=plant | {"numerator": [1.0], "denominator": [100.0, 1.0]},
        controller={"pid": {"kp": 2.0, "ki": 0.02}},
        trigger={"lower": 0.05, "deadband": 0.1},
        sensors={"resolution": 0.1, "min": -20.0, "max": 150.0},
        actuators={"resolution": 0.1, "min": 0.0, "max": 100.0},
        setpoint={"min": 30.0, "max": 70.0},
        link={"max_lost": max_lost},
        scenario={"start_box": 0.0},
    )


def beside_the_reactor(designs: dict[str, todkit.Design]) -> None:
    timed(todkit.load_example("two-state"))  # loads the modules
    baseline = timed(todkit.load_example("reactor-q15"))[0]
    print(f"{'reactor-q15':30}{baseline:6.2f} s")
    for name, design in designs.items():
        seconds, found = timed(design)
        print(f"{name:30}{seconds:6.2f} s {seconds / baseline:5.1f} x  {answer(found)}", flush=True)


def main(arguments: list[str]) -> None:
    if arguments == ["table"]:
        sizes = product(DEAD_TIMES, BURSTS)
        beside_the_reactor(
            {f"dead time {n}, max_lost {lost}": heater(n, lost) for n, lost in sizes}
        )
    elif arguments:
        beside_the_reactor({Path(file).stem: todkit.load_design(file) for file in arguments})
    else:
        beside_the_paper()


if __name__ == "__main__":
    main(sys.argv[1:])
