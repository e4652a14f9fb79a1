"""The simulator under other compiler settings: the same bits, and no undefined behaviour."""

import subprocess
from pathlib import Path

import pytest
from cffi import FFI
from support.everyday_loops import compass, heater, room
from support.random_designs import FORMATS, random_design
from support.tools import need

from todkit.runtime._native import ffi
from todkit.runtime.files.designs import load_example
from todkit.runtime.simulation.closed_loop import close_loop, flash_for, surround

ROOT = Path(__file__).parents[3]


@pytest.mark.parametrize(
    "flags",
    [
        ["-DHOST_NO_VECTORS", "-O0"],
        ["-fsanitize=undefined,float-cast-overflow", "-fsanitize-undefined-trap-on-error", "-O0"],
    ],
    ids=["scalar", "sanitized"],
)
def test_another_build_gives_the_same_bits(flags, tmp_path):
    need("gcc")
    native, library = ROOT / "runtime/native/c", tmp_path / "simulate.so"
    paths = [f"-I{folder}" for folder in (native, *(ROOT / "c_kernel").glob("**/"))]
    paths += [native / "simulate/host.c", "-o", library, "-lm"]
    subprocess.run(["gcc", "-shared", "-fPIC", "-ffp-contract=off", *flags, *paths], check=True)
    other = FFI()
    other.cdef("int host_simulate(void *, void *, uint64_t, int, void *, void *);")
    run = other.dlopen(str(library)).host_simulate
    designs = [load_example("tanks"), load_example("reactor-q15")]
    designs += [random_design(1, format=name, sensors=32, delay=16) for name in FORMATS]
    cases = [(design, {}) for design in designs]
    cases += [(heater(), {}), (heater(), {"loss": 0.3, "latency": 2.5}), (compass(), {})]
    relay = room(actuators={"window": 600}, link={"interval": 25})
    cases += [(relay, {"latency": 150, "loss_trace": [0, 1, 1, 0, 0]})]
    for design, link in cases:
        for rule in ("tod", "norm"):
            if not design.setpoint:
                design = design.replace(scenario={"duration": 60 * design.plant.period})
            around = surround(design, disturbance=1e-3, **link)
            loop = close_loop(flash_for(design, rule, None), around, 3, rule)
            found = ffi.new("host_totals *", {"response": loop.responses})
            assert run(loop.design, loop.settings, 0, 37, found, ffi.NULL)
            (wanted,) = loop.batches(37, 37, 1)
            assert wanted.figure[0] > 0
            assert ffi.buffer(found)[:] == ffi.buffer(wanted)[:]
