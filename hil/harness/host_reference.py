"""The earlier home of `Mirror`."""

from todkit.hil.serial.host_reference import Mirror as Mirror
