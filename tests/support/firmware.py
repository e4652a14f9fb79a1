"""Designs as sources, and firmware that only echoes, for tests of boards and exported folders."""

import time
from functools import cache

import pytest

from support.tools import need
from todkit.certifier.export.header import c_sources
from todkit.hil.boards.build import build_firmware
from todkit.hil.boards.catalog import compiler_command, find_board
from todkit.runtime.errors import TodkitError
from todkit.runtime.files.designs import load_example
from todkit.runtime.rounding.flashed import round_design

CHIPS = ["microbit", "stm32f405", "hifive1", "uno"]

# Each byte comes back unchanged only if .data was copied and the f32 self-test passed. After a
# byte 0xFF the firmware is busy for a while, as it is when it computes a sample.
ECHO = """
#include "port.h"
#include "tod_design.h"

#define BUSY (sizeof(int) == 2 ? 100000 : 30000000) /* long enough to fill the inbox */

static volatile uint8_t one = 1;

int main(void) {
    const int passed = tod_self_test();
    tod_port_init();
    for (int byte = tod_port_read(); byte >= 0; byte = tod_port_read()) {
        for (volatile uint32_t wait = byte == 0xFF ? BUSY : 0; wait > 0; --wait) {
        }
        tod_port_write((uint8_t)(byte + one - passed));
    }
    return 0;
}
"""


def sources_of(design):
    return c_sources(round_design(design))


def usable_board(name):
    """The board, or a visible skip if its compiler or emulator is missing."""
    board = find_board(name)
    try:
        compiler_command(board)
    except TodkitError as error:
        pytest.skip(str(error))
    need(*board.emulator[:1])
    return board


@cache
def echo_image(name):
    design = load_example("reactor-q15").replace(target={"format": "f32"})
    return build_firmware(sources_of(design) | {"main.c": ECHO}, design.name, usable_board(name))


def await_echo(port):
    """Wait until the echo firmware is up, and leave nothing in flight."""
    deadline = time.perf_counter() + 20
    port.timeout = 0.05
    while not port.read(1):
        assert time.perf_counter() < deadline, "the firmware never answered"
        port.write(b"?")
    port.timeout = 20
    port.write(b"!")
    assert port.read_until(b"!").endswith(b"!")
