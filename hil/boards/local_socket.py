"""A program's standard input and output behind a socket, where there are no pseudo-terminals."""

import socket
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from threading import Thread
from typing import IO

_CHUNK = 4096


@contextmanager
def behind_socket(command: Sequence[str]) -> Iterator[str]:
    """Yield a pyserial URL, which only this computer can reach, for one client at a time.

    The program must end with its input. It then cannot outlive this process, however that ends.
    """
    pipe, clients = subprocess.PIPE, list[socket.socket]()
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, bufsize=0) as program,
    ):
        Thread(target=_feed, args=(server, clients, program.stdin), daemon=True).start()
        answers = Thread(target=_answer, args=(program.stdout, clients), daemon=True)
        answers.start()
        try:
            yield f"socket://127.0.0.1:{server.getsockname()[1]}"
        finally:
            program.kill()
            answers.join()
            with suppress(OSError):
                server.shutdown(socket.SHUT_RDWR)  # on Linux, closing it would not end the wait


def _feed(server: socket.socket, clients: list[socket.socket], program: IO[bytes]) -> None:
    with suppress(OSError, ValueError):  # the server or the program has closed
        while True:
            with server.accept()[0] as client, suppress(ConnectionError):
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                clients[:] = [client]
                while data := client.recv(_CHUNK):
                    program.write(data)


def _answer(program: IO[bytes], clients: list[socket.socket]) -> None:
    """As on a serial line, bytes that nobody listens to are lost, and a dead end hangs up."""
    while data := program.read(_CHUNK):
        with suppress(OSError, IndexError):
            clients[0].sendall(data)
    with suppress(OSError, IndexError):
        clients[0].shutdown(socket.SHUT_RDWR)
