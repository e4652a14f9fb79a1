"""The earlier home of `Loop`."""

from todkit.hil.serial.loop import Loop as Loop
