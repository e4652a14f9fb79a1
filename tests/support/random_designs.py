"""Seeded designs and readings that try the kernel's corners. The loops need not be stable."""

import numpy as np

from support.oracle import Oracle
from todkit.runtime.design import Controller, Design
from todkit.runtime.rounding.flashed import round_design

FORMATS = ("q15", "q31", "f32", "f64")
LAWS = ("single", "scheduled", "switching")


def random_design(seed, **fixed):
    """A design with every feature drawn from the seed, except those given by keyword."""
    rng = np.random.default_rng(seed)
    drawn = {
        "name": f"d{seed}",
        "format": str(rng.choice(FORMATS)),
        "law": str(rng.choice(LAWS)),
        "sensors": int(rng.integers(1, 6)),
        "actuators": int(rng.integers(1, 4)),
        "states": int(rng.choice([0, 0, 1, 3])),
        "hold": str(rng.choice(["last", "last", "model"])),
        "delay": int(rng.choice([0, 1, 3])),
        "weighted": rng.random() < 0.5,
        "unequal": rng.random() < 0.3,
        "offsets": rng.random() < 0.5,
        "ideal": rng.random() < 0.5,
        "lower": float(rng.choice([0, 0.03125, 0.05, 0.0625])),
        "upper": float(rng.choice([0.125, 0.2, 0.25, 0.5, 1.5])),
    }
    assert fixed.keys() <= drawn.keys()
    return _design(rng, **(drawn | fixed))


def _design(rng, *, name, format, law, sensors, actuators, states, hold, delay, **rest):
    y_scale, u_scale = 10.0 ** rng.integers(-3, 4, sensors), 10.0 ** rng.integers(-3, 4, actuators)

    def channels(scale):
        if format[0] == "f" and rest["ideal"]:
            return {"offset": scale * rest["offsets"], "range": 8 * scale}
        most = {"q15": 2**15, "q31": 2**31}.get(format, 2**22) - 1
        counts = rng.choice([200, 2047, most // 2 if rest["offsets"] else most], len(scale))
        offset = rng.integers(-counts, counts) * rest["offsets"]
        # Units that are powers of two keep counts exact, so the ranges reach the format's edge.
        unit = 2.0 ** np.round(np.log2(8 * scale / counts))
        return {"resolution": unit, "range": (counts + 0.5) * unit, "offset": offset * unit}

    def gain():
        spread = 10.0 ** rng.integers(-3, 1, (actuators, sensors)) if rest["unequal"] else 1
        return rng.normal(size=(actuators, sensors)) * spread * u_scale[:, None] / y_scale

    count = {"single": 1, "scheduled": 2, "switching": int(rng.integers(2, 5))}[law]
    controller = {"law": law, "feedback": "negative", "gains": [gain() for _ in range(count)]}
    if law == "switching":
        controller["breakpoints"] = np.linspace(rest["lower"], rest["upper"], count + 1)[1:-1]
    if states:
        controller["dynamics"] = {
            "time": "discrete",
            "A": np.eye(states) + rng.choice([0, 0.05]) * rng.normal(size=(states, states)),
            "B": 0.2 * rng.normal(size=(states, sensors)) / y_scale,
            "C": rng.normal(size=(actuators, states)) * u_scale[:, None],
            "range": 4.0,
        }
    readings = channels(y_scale)
    return Design(
        name=name,
        plant={
            "time": "discrete",
            "period": 0.01,
            "A": np.eye(sensors) + 0.02 * rng.normal(size=(sensors, sensors)),
            "B": 0.02 * rng.normal(size=(sensors, actuators)) / u_scale,
            "C": np.diag(y_scale),
            "input_delay": delay,
        },
        controller=controller,
        trigger={
            "lower": rest["lower"],
            "upper": rest["upper"],
            "weight": rng.choice([0.3, 0.5, 1, 2], sensors) if rest["weighted"] else 1,
            "deadband": rng.choice([0, 1, 3], sensors) * readings.get("resolution", y_scale / 64),
            "hold": hold,
        },
        sensors=readings,
        actuators=channels(u_scale),
        target={"format": format},
    )


def everyday_design(seed, **fixed):
    """`random_design` with ends and, as the seed has it, a set point, slew, turns or a PID."""
    rng = np.random.default_rng([seed, 2])
    drawn = {
        "pid": rng.random() < 0.3,
        "setpoint": rng.random() < 0.85,
        "slew": rng.random() < 0.4,
        "wrap": rng.random() < 0.3,
        "antiwindup": rng.random() < 0.6,
    }
    has = {key: fixed.pop(key, value) for key, value in drawn.items()}
    if has["pid"]:
        fixed |= {"sensors": 1, "actuators": 1, "law": "single"}
    design = random_design(seed, **fixed)
    ny, nu = design.sensor_count, design.actuator_count
    changes = {}
    for table in ("sensors", "actuators"):
        given = getattr(design, table)
        shares = (
            rng.choice([0, 0.1, 0.3], len(given.range)),
            rng.uniform(0.2, 0.3, len(given.range)),
        )
        below, above = shares if rng.random() < 0.7 else shares[::-1]
        ends = {
            "min": given.offset - below * given.range,
            "max": given.offset + above * given.range,
        }
        changes[table] = {"range": None, **ends}
    sensors, scale = changes["sensors"], np.diag(design.plant.C)
    if has["wrap"]:
        unit = design.sensors.resolution
        turn = scale[0] * 3.6 if unit is None else unit[0] * rng.choice([7, 100, 360])
        sensors["min"][0], sensors["max"][0] = design.sensors.offset[0] + turn * np.array(
            [-0.25, 0.75]
        )
        sensors["wrap"] = np.eye(ny)[0] * turn
    if has["setpoint"]:
        count = rng.integers(1, min(ny, nu) + 1)
        followers = np.sort(rng.permutation(ny)[:count]) if not has["wrap"] else np.arange(count)
        low, high = sensors["min"][followers], sensors["max"][followers]
        shares = np.sort(rng.choice([0.01, 0.2, 0.45, 0.6, 0.99], (2, count)), axis=0)
        changes["setpoint"] = {
            "sensors": (followers + 1).tolist(),
            "min": low + shares[0] * (high - low),
            "max": low + shares[1] * (high - low),
            "slew": (high - low) * rng.choice([0.07, 3, 30], count) if has["slew"] else None,
        }
        # Like lags, so that no sensor rests far outside its range.
        lags = np.eye(ny) * 0.9 + 0.005 * rng.normal(size=(ny, ny))
        drive = 0.02 * rng.normal(size=(ny, nu))
        drive[followers, np.arange(count)] = 0.2
        u_scale = design.actuators.range / 8
        changes["plant"] = {"A": lags, "B": drive / u_scale}
    if has["wrap"] and ny == 1:
        sensors |= {"min": None, "max": None}
    if has["pid"]:
        kp = float(design.controller.gains[0][0, 0])
        ki, kd = kp * rng.choice([0, 0.1, 20]), kp * rng.choice([0, 0.02, 0.1])
        changes["controller"] = Controller(pid={"kp": kp, "ki": ki, "kd": kd, "filter": 0.03})
    elif has["antiwindup"] and (dynamics := design.controller.dynamics):
        unwind = 0.3 * design.sign * np.linalg.pinv(dynamics.C)
        changes["controller"] = {"dynamics": {"antiwindup": unwind}}
    return design.replace(**changes)


def room(fmt="q15", **changes):
    """A count is 0.01 K and 1% of the power, and a period is a minute."""
    design = Design(
        name="room",
        plant={"time": "continuous", "period": 60, "numerator": [0.25], "denominator": [1e4, 1]},
        controller={"pid": {"kp": 14.0, "ki": 0.0015, "kd": 3000.0, "filter": 200.0}},
        trigger={"deadband": 0.1},
        sensors={"resolution": 0.01, "offset": 8, "min": -20, "max": 60},
        actuators={"resolution": 1, "min": 0, "max": 100},
        setpoint={"min": 18, "max": 22},
        target={"format": fmt},
        link={"bus": "reports", "heartbeat": 5, "max_lost": 1, "timeout": 20},
    )
    return round_design(design.replace(**changes))


def hard_target(flashed, rng):
    """Mostly None; else raw targets at the ends, between them, beyond them or NaN."""
    low, high, fmt = flashed.tables.target_min, flashed.tables.target_max, flashed.format
    if not low.size or rng.random() < 0.7:
        return None
    raw = low + (high - low) * rng.choice([0, 1, 0.5, rng.random()], len(low))
    if rng.random() < 0.2:
        t = rng.integers(len(low))
        raw[t] = rng.choice([low[t] - 1, high[t] + 1, low[t] - 1 if fmt.fixed else np.nan])
    if fmt.fixed:
        raw = np.clip(raw, np.iinfo(fmt.dtype).min, np.iinfo(fmt.dtype).max)
    return fmt.nearest(raw)


def hard_reading(flashed, held, rng, centre=0, faulty=0.15):
    """Raw readings aimed at thresholds, ties, zeros and faults, given what the trigger holds."""
    tables, fmt = flashed.tables, flashed.format
    held, reach = np.array(held, dtype=float), tables.sensor_range
    count = len(held)
    mood = rng.choice(["jump", "same", "quiet", "contest", "contest", "contest", "edges"])
    if mood == "jump":
        y = reach * rng.uniform(-1, 1, count) * 0.5 ** rng.integers(0, 8)
    elif mood == "same":
        y = np.full(count, reach.min() * rng.uniform(-1, 1))
    elif mood == "edges":
        y = reach * rng.choice([-1, 0, 1], count) + tables.deadband * rng.integers(-1, 2, count)
    else:
        lower, upper = float(tables.lower), float(tables.upper)
        aims = [lower, upper, *tables.breakpoint, *rng.uniform(lower, upper, 4)]
        level = rng.choice(aims, rng.choice([1, count]))
        level = rng.uniform(0, lower, count) if mood == "quiet" else level
        side = np.where(held < 0, -1, 1)
        share = tables.weight * level * 2.0**-tables.level_shift
        y = (held - side * tables.deadband) / (1 + share)
    raw = y + tables.sensor_offset + np.array(centre, dtype=float)
    if flashed.version > 1:
        raw += tables.wrap * rng.choice([0, 0, 1, -1, 2, -41], count)
        if rng.random() < 0.9:
            raw = np.clip(raw, tables.sensor_min, tables.sensor_max)
    raw = np.rint(raw) if flashed.sensors.whole else fmt.nearest(raw)
    if rng.random() < faulty:
        i = rng.integers(count)
        beyond = tables.sensor_offset[i] + rng.choice([-1, 1]) * (reach[i] + 1)
        if flashed.version > 1:
            beyond = rng.choice([tables.sensor_min[i] - 1, tables.sensor_max[i] + 1])
        if fmt.fixed:
            raw[i] = rng.choice([beyond, np.iinfo(fmt.dtype).min, np.iinfo(fmt.dtype).max])
        else:
            limits = np.finfo(fmt.dtype)
            raw[i] = rng.choice([beyond, np.nan, np.inf, -np.inf, limits.min, limits.tiny, -0.0])
    if fmt.fixed:
        raw = np.clip(raw, np.iinfo(fmt.dtype).min, np.iinfo(fmt.dtype).max)
    return raw.astype(fmt.dtype).astype(float)


def hard_run(flashed, samples, seed=0, sick=False):
    """Hard readings with the exact model's answer to each, which names any new target.

    If `sick`, spells in which nearly every sample has a bad reading alternate with healthy ones.
    """
    oracle, rng = Oracle(flashed), np.random.default_rng(seed)
    for k in range(samples):
        faulty = (0.95 if k % 25 >= 13 else 0.02) if sick else 0.15
        target = hard_target(flashed, rng)
        reading = hard_reading(flashed, oracle.held, rng, oracle.centre, faulty)
        yield reading, oracle.aim_and_step(target, reading)
