"""The connections between the processes of a cluster: one from each to process 0, which passes all messages on.

They are plain TCP. The service of `jax.distributed` aborts every process in native code when one dies, and lets only
the first fill the compile cache.
"""

from __future__ import annotations

import socket
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from jaxsddp.errors import InputError, JaxsddpError

LOOPBACK = ("localhost", "127.0.0.1", "::1")
JOIN_SECONDS = 300.0
GREETING_SECONDS = 5.0
NAME = b"jaxsddp cluster 1"
GREETING = struct.Struct(f"!{len(NAME)}sqq")  # the name, the number of processes and the id of this one
LENGTH = struct.Struct("!q")  # of the message that follows. In its place, -1 - i says that process i is lost
SILENCE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 6}  # a machine that is gone is noticed in 90 s


class LostProcessError(JaxsddpError):
    """Another process of the cluster has ended, or cannot be reached."""

    def __init__(self, process: int) -> None:
        super().__init__(
            f"process {process} of the cluster has stopped or cannot be reached, so this one stops too. "
            "If the run is saved, `jaxsddp resume` goes on from its last checkpoint on any number of processes"
        )


class Links:
    """This process's connections. Making them waits until all the processes have come."""

    def __init__(self, host: str, port: int, processes: int, process_id: int) -> None:
        self.processes = processes
        self.process_id = process_id
        self.bytes_received = 0
        deadline = time.monotonic() + JOIN_SECONDS
        if process_id:
            self._sockets = {0: _connected(host, port, deadline)}
            with self._talking_to(0) as first:
                first.sendall(GREETING.pack(NAME, processes, process_id))
        else:
            self._sockets = _accepted(host, port, processes, deadline)
        for link in self._sockets.values():
            _tune(link)
        self.gather(b"")

    def gather(self, message: bytes) -> list[bytes]:
        """Return the message of every process, in the order of their ids. All of them must call this."""
        if self.process_id:
            self._send(0, message)
            return [message if sender == self.process_id else self._receive(0) for sender in range(self.processes)]
        messages = [message, *map(self._receive, range(1, self.processes))]
        for receiver in self._sockets:
            for passed_on in messages[:receiver] + messages[receiver + 1 :]:
                self._send(receiver, passed_on)
        return messages

    def close(self) -> None:
        for link in self._sockets.values():
            link.close()

    def _send(self, process: int, message: bytes) -> None:
        with self._talking_to(process) as link:
            link.sendall(LENGTH.pack(len(message)) + message)

    def _receive(self, process: int) -> bytes:
        with self._talking_to(process) as link:
            (length,) = LENGTH.unpack(_read(link, LENGTH.size))
            if length < 0:
                self.close()
                raise LostProcessError(-1 - length)
            self.bytes_received += length
            return _read(link, length)

    @contextmanager
    def _talking_to(self, process: int) -> Iterator[socket.socket]:
        """Where the connection fails, process 0 tells the others which process is lost."""
        try:
            yield self._sockets[process]
        except OSError:
            for link in self._sockets.values():
                with suppress(OSError):
                    link.setblocking(False)
                    link.send(LENGTH.pack(-1 - process))
            self.close()
            raise LostProcessError(process) from None


def _connected(host: str, port: int, deadline: float) -> socket.socket:
    """Process 0 may start later than this one, so a refusal is tried again."""
    while True:
        try:
            return socket.create_connection((host, port), GREETING_SECONDS)
        except OSError as error:
            is_unknown = isinstance(error, socket.gaierror) and error.errno != socket.EAI_AGAIN
            if is_unknown or time.monotonic() > deadline:
                raise InputError(f"process 0 cannot be reached at {host}:{port}: {error.strerror or error}") from None
            time.sleep(0.1)


def _accepted(host: str, port: int, processes: int, deadline: float) -> dict[int, socket.socket]:
    """The connection of each other process. Whatever else calls at the port is passed over."""
    links: dict[int, socket.socket] = {}
    with _listener(host, port, processes) as listener, ExitStack() as unless_all_come:
        while missing := sorted(set(range(1, processes)) - links.keys()):
            listener.settimeout(max(deadline - time.monotonic(), 1e-3))
            try:
                link, _ = listener.accept()
            except TimeoutError:
                raise InputError(
                    f"{len(missing)} of the {processes} processes did not join within {JOIN_SECONDS:g} s; "
                    f"the first of them is process {missing[0]}"
                ) from None
            name, count, process = _greeting(unless_all_come.enter_context(link))
            if name != NAME:
                link.close()
            elif count != processes:
                raise InputError(f"process {process} counts {count} processes, and process 0 counts {processes}")
            elif process not in missing:
                raise InputError(f"two processes have the id {process}")
            else:
                links[process] = link
        unless_all_come.pop_all()
    return links


def _listener(host: str, port: int, processes: int) -> socket.socket:
    """A coordinator on loopback is not opened to the network."""
    try:
        if host in LOOPBACK:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            return socket.create_server((host, port), family=family, backlog=processes)
        both = socket.has_dualstack_ipv6()
        family = socket.AF_INET6 if both else socket.AF_INET
        return socket.create_server(("", port), family=family, backlog=processes, dualstack_ipv6=both)
    except OSError as error:
        raise InputError(f"process 0 cannot listen at port {port}: {error.strerror}") from None


def _greeting(link: socket.socket) -> tuple[bytes, int, int]:
    link.settimeout(GREETING_SECONDS)
    try:
        return GREETING.unpack(_read(link, GREETING.size))
    except OSError:
        return b"", 0, 0


def _tune(link: socket.socket) -> None:
    link.settimeout(None)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in SILENCE.items():
        if hasattr(socket, name):
            link.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def _read(link: socket.socket, length: int) -> bytes:
    parts = []
    while length:
        if not (part := link.recv(min(length, 2**22))):
            raise ConnectionResetError
        parts.append(part)
        length -= len(part)
    return b"".join(parts)
