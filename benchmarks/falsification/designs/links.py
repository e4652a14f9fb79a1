"""Loops of the other families on a link that is late, drifts, and loses frames."""

from typing import Any

import numpy as np

from falsification.designs import everyday, state_feedback
from falsification.designs.case import FORMATS, Case


def random_case(seed: int) -> Case:
    rng = np.random.default_rng([2, seed])
    can = seed % 5 == 4
    link = _link(rng, can)
    fmt = FORMATS[seed % (3 if can else 4)]
    # Saturation on top of several sensors and a link is slow to certify, so it is rare here.
    if seed % 3 == 0 or (can and seed % 20 != 19):
        law = str(rng.choice(state_feedback.LAWS))
        keys = state_feedback.random_keys(rng, fmt, law, link, most_states=2)
    else:
        several = can or (seed % 4 == 3 and not {"latency", "max_lost"} <= link.keys())
        kinds = everyday.SEVERAL_SENSORS if several else ("lag", "lag", "integrator", "wrap")
        keys = everyday.random_keys(rng, fmt, str(rng.choice(kinds)), link)
    period = keys["plant"]["period"]
    if "latency" in link:
        link["latency"] = round(link["latency"] * period, 12)
    return Case(keys | {"name": f"links{seed}", "link": link})


def _link(rng: np.random.Generator, can: bool) -> dict[str, Any]:
    """With the latency in periods."""
    link: dict[str, Any] = {"bus": "can", "bitrate": 1_000_000} if can else {}
    late, lossy = [(True, False), (False, True), (True, True)][rng.choice(3, p=[0.4, 0.4, 0.2])]
    if late or can:
        link["latency"] = float(
            rng.choice([0.6, 0.9] if can else [0.25, 0.5, 0.9, 1.4][: 4 - 2 * lossy])
        )
        link |= {} if can else {"baud": 2_000_000}
    if rng.random() < 0.3:
        link["drift"] = float(rng.choice([0.00005, 0.002] if can else [0.00005, 0.005, 0.01]))
    if lossy:
        link["max_lost"] = int(rng.integers(1, 3 if late or can else 4))
    if rng.random() < 0.3:  # the shortest timeout that is allowed
        link |= {"heartbeat": 3, "timeout": 4 + link.get("max_lost", 0)}
    return link
