"""One false claim, and the world in which it is attacked."""

from collections.abc import Callable
from dataclasses import dataclass

from falsification.rig.statement import Keys
from todkit.certifier.certify import Certification


@dataclass(frozen=True)
class Fault:
    stated: Keys
    claims: Callable[[], Certification]
    shows_in: str | None
    """The claim that must be breached, or None if none may be."""


def changed(keys: Keys, **tables: Keys) -> Keys:
    return {**keys, **{name: {**keys.get(name, {}), **table} for name, table in tables.items()}}
