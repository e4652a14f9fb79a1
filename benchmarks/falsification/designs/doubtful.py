"""Everyday loops on a plant that is known only to within a tolerance, with loss and saturation.

`reporting_case` puts them on the reports bus, half of them with a relay.
"""

from typing import Any

import numpy as np

from falsification.designs import everyday
from falsification.designs.case import FORMATS, Case

_KINDS = ("lag", "two lags", "lag", "integrator", "two lags", "tanks", "lag", "unstable", "lag")
_REPORTING_KINDS = ("lag", "two lags", "lag", "tanks", "lag", "two lags", "integrator")


def tolerance_case(seed: int) -> Case:
    rng, kind = np.random.default_rng([3, seed]), _KINDS[seed % len(_KINDS)]
    link: dict[str, Any] = {"max_lost": int(rng.choice([1, 1, 2, 3, 6]))}
    if rng.random() < 0.4:
        link |= {"latency": float(rng.choice([0.25, 0.9])), "baud": 2_000_000}
    if rng.random() < 0.25:
        link["drift"] = float(rng.choice([0.0001, 0.01]))
    dead = float(rng.choice([0, 0.6, 2, 3.3, 7]))
    keys = everyday.random_keys(rng, FORMATS[seed % 4], kind, link, everyday.Doubt(dead))
    keys["trigger"].pop("hold", None)
    if "latency" in link:
        link["latency"] = round(link["latency"] * keys["plant"]["period"], 12)
    keys["plant"]["tolerance"] = _tolerance(rng, keys["plant"])
    return Case(keys | {"name": f"tolerance{seed}", "link": link}, quick=True)


def reporting_case(seed: int) -> Case:
    """Periods are minutes long, so that a run can count the reports of a day."""
    rng, kind = np.random.default_rng([4, seed]), _REPORTING_KINDS[seed % len(_REPORTING_KINDS)]
    period, lost = float(rng.choice([60, 120, 300])), int(rng.choice([0, 1, 2, 3]))
    interval, latency = float(rng.choice([0.4, 1, 1, 1.7])), float(rng.choice([0.02, 0.5, 2.2]))
    window = int(rng.choice([3, 5, 8])) * (seed // 4 % 2)
    heartbeat = round(interval * float(rng.choice([3, 6.5, 20])) + 1, 1)
    # The tuning rule takes all that makes a reading old for a delay.
    age = interval + latency + 4 * window + 2 * lost * interval * (heartbeat / interval) ** 0.5
    dead, fmt = float(rng.choice([0, 0.6, 2, 4])), FORMATS[seed % 4]
    keys = everyday.random_keys(rng, fmt, kind, {"latency": age}, everyday.Doubt(dead, period))
    times = {"interval": interval, "latency": latency}
    link: dict[str, Any] = {key: round(time * period, 9) for key, time in times.items()}
    link |= {"bus": "reports", "heartbeat": f"{heartbeat * period:g} s", "max_lost": lost}
    link |= {"drift": 0.01} if rng.random() < 0.2 else {}
    sensors, actuators = keys["sensors"], keys["actuators"]
    step = sensors.get("resolution", (sensors["max"] - sensors["min"]) / 5000)
    keys["trigger"] = {"deadband": step * rng.choice([0.5, 1, 2, 3.5])}
    if rng.random() < 0.7:
        keys["plant"]["tolerance"] = _tolerance(rng, keys["plant"])
    if window:
        on, off = rng.choice([1, 1, 1, window // 2], 2).tolist()
        actuators |= {"window": window * period, "min_on": on * period, "min_off": off * period}
        actuators["safe"] = actuators["min"]
        for key in ("kd", "filter"):  # a derivative would swing u with the ripple
            keys["controller"].get("pid", {}).pop(key, None)
    return Case(keys | {"name": f"reports{seed}", "link": link}, quick=True)


def _tolerance(rng: np.random.Generator, plant: dict[str, Any]) -> dict[str, float]:
    shares = {"gain": float(rng.choice([0.05, 0.1, 0.2]))}
    if "numerator" in plant:
        shares["lags"] = float(rng.choice([0, 0.1, 0.3]))
    if "dead_time" in plant:
        shares["dead_time"] = float(rng.choice([0, 0.2, 0.5]))
    return shares
