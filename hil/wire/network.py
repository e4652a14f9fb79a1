"""The control network. Its frames pass through here, to be counted and damaged."""

import random
from collections import Counter, defaultdict

from todkit.hil.wire.device import Role
from todkit.hil.wire.faults import Faults
from todkit.hil.wire.frames import unstuff

FRAME_KINDS = ("data", "heartbeat", "refresh", "ack", "request")

_KIND_BY_HEAD = ("data", "refresh", "ack", "request")
_EMPTY_BODY = 5  # the first byte and the CRC
_LOSSES = ((Role.CONTROLLER,), (Role.SENSOR,), (Role.CONTROLLER, Role.SENSOR))
_RESETS = ((Role.SENSOR, "reset_sensor"), (Role.CONTROLLER, "reset_controller"))


def frame_kind(frame: bytes) -> str:
    """One of FRAME_KINDS, or "" for silence."""
    if not frame:
        return ""
    plain = unstuff(frame[:-1]) or b"\0"
    kind = _KIND_BY_HEAD[plain[0] >> 6]
    if len(plain) == _EMPTY_BODY:
        return "heartbeat" if kind == "data" else kind
    return "refresh" if kind == "ack" else kind  # one that confirms the controller's target


class Mishaps:
    """Draws the faults that any link can have. The same seed and traffic give the same ones."""

    def __init__(self, faults: Faults, seed: int, max_lost: int) -> None:
        self.injected: Counter[str] = Counter()
        self.events: list[str] = []
        """The faults of this sample. A frame that comes `late` is a fault once more."""
        self._faults = faults
        self._random = random.Random(seed)
        self._sample = -1
        self._cut_until = 0
        self._longest_burst = faults.longest_burst or max(max_lost, 1)

    @property
    def _is_cut(self) -> bool:
        return self._sample < self._cut_until

    def _begin_sample(self) -> None:
        self._sample += 1
        self.events = []
        if self._is_cut:
            self.events.append("cut")
        elif self._strikes("cut"):
            self._cut_until = self._sample + self._random.randint(1, self._faults.longest_cut)

    def _resets(self) -> list[Role]:
        return [role for role, fault in _RESETS if self._strikes(fault)]

    def _strikes(self, fault: str) -> bool:
        chance: float = getattr(self._faults, fault)
        if chance == 0 or self._random.random() >= chance:
            return False
        self.injected[fault] += 1
        self.events.append(fault)
        return True


class Network(Mishaps):
    """A serial line in each direction."""

    def __init__(self, faults: Faults, seed: int, max_lost: int = 0) -> None:
        super().__init__(faults, seed, max_lost)
        self.frames = dict.fromkeys(FRAME_KINDS, 0)
        self.bytes = dict.fromkeys(FRAME_KINDS, 0)
        """What the roles sent, whether or not it arrived."""
        self._burst_until = -1
        self._unreachable: tuple[Role, ...] = ()
        self._on_their_way: defaultdict[tuple[Role, int], list[bytes]] = defaultdict(list)

    def next_sample(self) -> list[Role]:
        """Begin a sample, and return the roles that are reset ahead of it."""
        self._begin_sample()
        if self._sample < self._burst_until:
            self.events.append("burst")
        elif self._sample > self._burst_until and self._strikes("burst"):
            self._burst_until = self._sample + self._random.randint(1, self._longest_burst)
        self._unreachable = self._random.choice(_LOSSES) if self._sample < self._burst_until else ()
        return self._resets()

    def carry(self, frame: bytes, to: Role, *, at_boot: bool = False) -> bytes:
        """Take a frame, or silence, and return the bytes that reach the other side now.

        A boot comes ahead of its sample, when a reply that is one sample late would be on time.
        """
        late = [] if at_boot else self._on_their_way.pop((to, self._sample), [])
        if frame:
            kind = frame_kind(frame)
            self.frames[kind] += 1
            self.bytes[kind] += len(frame)
        if self._is_cut or to in self._unreachable:
            return b""
        arriving = self._mistreat(frame, to) if frame else []
        if late:
            self.events.append("late")
            arriving += late
            self._random.shuffle(arriving)
        return b"".join(arriving)

    def _mistreat(self, frame: bytes, to: Role) -> list[bytes]:
        if self._strikes("drop"):
            return []
        copies = [self._damaged(frame) if self._strikes("corrupt") else frame]
        if self._strikes("delay"):
            self._hold_back(copies.pop(), to)
        if self._strikes("duplicate"):
            if self._random.random() < 0.5:
                copies.append(frame)
            else:
                self._hold_back(frame, to)
        return copies

    def _hold_back(self, frame: bytes, to: Role) -> None:
        due = self._sample + self._random.randint(1, self._faults.longest_delay)
        self._on_their_way[to, due].append(frame)

    def _damaged(self, frame: bytes) -> bytes:
        """A flipped bit, a burst of noise, a lost or an added byte, or a lost end."""
        pick = self._random
        at = pick.randrange(len(frame))
        head, tail = frame[:at], frame[at:]
        burst = bytes(byte ^ pick.randint(1, 255) for byte in tail[: pick.randint(2, 8)])
        return head + pick.choice(
            [
                bytes([tail[0] ^ 1 << pick.randrange(8)]) + tail[1:],
                burst + tail[len(burst) :],
                tail[1:],
                pick.randbytes(1) + tail,
                b"",
            ]
        )
