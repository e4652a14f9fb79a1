"""What every table of a design shares: checked keys, one-line errors, and value semantics."""

import difflib
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from todkit.runtime.arrays import Array
from todkit.runtime.design.values import describe, frozen
from todkit.runtime.errors import TodkitError


class Table(BaseModel):
    """One table of a design file. A key given as `None` counts as left out."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    _prefix: ClassVar[str] = ""
    """What precedes this table's keys in a message."""
    _extra_keys: ClassVar[tuple[str, ...]] = ()
    """Keys that `_prepare` or the file reader consumes."""
    _synonyms: ClassVar[Mapping[str, str]] = {}
    """Words from the paper and from other tools, with the key to suggest for each."""
    _derived: ClassVar[tuple[str, ...]] = ()
    """Attributes that tell two tables apart, though every field is equal."""

    def __init__(self, /, *unnamed: NoReturn, **data: Any) -> None:
        if unnamed:
            names = ", ".join(f"{key}=" for key in type(self).model_fields)
            raise TodkitError(f"{type(self).__name__} takes keyword arguments only: {names}")
        keys = {key: value for key, value in self._spelt(data).items() if value is not None}
        try:
            super().__init__(**self._prepare(keys))
        except ValidationError as error:
            raise TodkitError(self._explain(error)) from None

    @classmethod
    def _prepare(cls, keys: dict[str, Any]) -> dict[str, Any]:
        """Handle what depends on several keys at once, before each is converted."""
        return keys

    @classmethod
    def _spelt(cls, data: Mapping[str, Any]) -> dict[str, Any]:
        """`data` with its keys in their own letter case. An unknown key is refused."""
        known = {key.lower(): key for key in (*cls.model_fields, *cls._extra_keys)}
        result: dict[str, Any] = {}
        for written, value in data.items():
            key = known.get(str(written).strip().lower())
            if key is None:
                shown = cls._prefix + str(written)[:60]
                raise TodkitError(f"unknown key {shown!r}; {cls._advice(str(written), known)}")
            if key in result:
                raise TodkitError(f"{cls._prefix}{key} is given twice, in different letter case")
            # Pydantic passes a nested dict on as keyword arguments, which must be text.
            result[key] = (
                {str(k): v for k, v in value.items()} if isinstance(value, dict) else value
            )
        return result

    @classmethod
    def _advice(cls, written: str, known: Mapping[str, str]) -> str:
        word = written[:200].lower()
        if word in cls._synonyms:
            return f"did you mean {cls._prefix}{cls._synonyms[word]}?"
        homes = [
            f"{table._prefix}{key}" if table._prefix else f"{key}, above the first table"
            for table in Table.__subclasses__()
            for key in table.model_fields
            if key.lower() == word
        ]
        if homes:
            return f"did you mean {' or '.join(dict.fromkeys(homes))}?"
        if close := difflib.get_close_matches(word, known, n=1):
            return f"did you mean {cls._prefix}{known[close[0]]}?"
        return f"the keys here are {', '.join(cls.model_fields)}"

    @classmethod
    def _explain(cls, error: ValidationError) -> str:
        first = min(error.errors(), key=lambda item: item["type"] == "missing")
        key = cls._prefix + str(first["loc"][0])
        match first["type"]:
            case "missing":
                return f"{key} is missing"
            case "value_error":
                return f"{key} {first['ctx']['error']}"
            case "literal_error":
                return f"{key} must be {first['ctx']['expected']}, not {describe(first['input'])}"
            case "extra_forbidden":
                return f"{key} works in a design file only; here, pass the matrices themselves"
            case "model_type":
                return f"{key} must be a table of keys, not {describe(first['input'])}"
        return f"{key}: {first['msg']}"

    @cached_property
    def _stated(self) -> dict[str, Any]:
        """The keys that were set, as they were before anything was spread or filled in."""
        keys = type(self).model_fields
        return {key: getattr(self, key) for key in keys if key in self.model_fields_set}

    def _first_stated(self, *keys: str) -> str:
        """The first of these keys that was set, or "" if none was."""
        return next((key for key in keys if key in self._stated), "")

    def _require(self, *keys: str) -> None:
        """Refuse a table without these keys, where others could have stood for them."""
        for key in keys:
            if key not in self._stated:
                raise TodkitError(f"{self._prefix}{key} is missing")

    def _exclude(self, key: str, others: tuple[str, ...], why: str) -> None:
        """Refuse a table that has `key` and one of `others` too."""
        for other in others:
            if key in self._stated and other in self._stated:
                raise TodkitError(
                    f"{self._prefix}{key} and {self._prefix}{other} are both given, but {why}; "
                    "leave one out"
                )

    def _fill(self, **values: object) -> None:
        """Set fields of a table that is still being built."""
        self.__dict__.update({"_stated": self._stated} | values)

    def _filled(self, **values: object) -> Self:
        """A copy with other values, which remembers which keys were defaults."""
        copy = self.model_copy()
        copy._fill(**values)
        return copy

    def _spread(self, key: str, count: int, what: str, ends: str = "") -> Array | None:
        """A per-channel key at full length. `ends` is how to write two ends in its place."""
        value = self._stated.get(key, type(self).model_fields[key].default)
        if value is None:
            return None
        if len(value) not in (1, count):
            raise TodkitError(
                f"{self._prefix}{key} has {len(value)} entries; "
                f"give one number, or one per {what} ({count})"
                + (f". For two ends, write {ends}" if ends and len(value) == 2 else "")
            )
        return frozen(np.broadcast_to(value, count))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise TodkitError(f"cannot set {self._prefix}{name}: use Design.replace for a changed copy")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _identity(self) == _identity(other)

    def __hash__(self) -> int:
        return hash(_identity(self))

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return self

    def __setstate__(self, state: dict[Any, Any]) -> None:
        # Pickling forgets that an array was read-only.
        super().__setstate__(state)
        self._fill(**{key: _refrozen(value) for key, value in self.__dict__.items()})


def _identity(value: object) -> Hashable:
    if isinstance(value, Table):
        keys = (*type(value).model_fields, *value._derived)
        return tuple(_identity(getattr(value, key)) for key in keys)
    if isinstance(value, np.ndarray):
        return value.shape, (value + 0.0).tobytes()  # Adding zero makes -0.0 equal 0.0.
    return tuple(map(_identity, value)) if isinstance(value, tuple) else value


def _refrozen(value: object) -> object:
    if isinstance(value, tuple):
        return tuple(map(_refrozen, value))
    if isinstance(value, dict):
        return {key: _refrozen(item) for key, item in value.items()}
    return frozen(value) if isinstance(value, np.ndarray) else value
