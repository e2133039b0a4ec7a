"""Reads messages and tells the sender when each was complete, over a line that is none of the paths.

Arguments: the line's file descriptor, and `mptcp` or `tcp`, which is what it speaks on the MPTCP port.
"""

from __future__ import annotations

import selectors
import socket
import sys
import time

from forklab.jobs.mptcp.wire import MPTCP_PORT, TCP_PORT, Reassembly


def _listen(port: int, protocol: int) -> socket.socket:
    listener = socket.socket(socket.AF_INET, socket.SOCK_STREAM, protocol)
    listener.bind(("", port))  # every path; the host has no other interface
    listener.listen(32)
    return listener


def serve(line: socket.socket, multipath: bool) -> None:
    selector = selectors.DefaultSelector()
    listeners = [_listen(TCP_PORT, 0), _listen(MPTCP_PORT, socket.IPPROTO_MPTCP if multipath else 0)]
    for source in (line, *listeners):
        selector.register(source, selectors.EVENT_READ, (source, None))
    buffer = memoryview(bytearray(1 << 18))
    line.sendall(b"listening\n")
    while True:
        for key, _ in selector.select():
            source, messages = key.data
            if source is line:  # the sender never writes to it, so this is its end
                return
            if messages is None:
                connection, _ = source.accept()
                connection.setblocking(False)
                selector.register(connection, selectors.EVENT_READ, (connection, Reassembly()))
                continue
            try:
                count = source.recv_into(buffer)
            except BlockingIOError:
                continue
            except ConnectionResetError:
                count = 0
            now = time.monotonic()
            if count == 0:
                selector.unregister(source)
                source.close()
            for number in messages.feed(buffer[:count]):
                line.sendall(f"{number} {now!r}\n".encode())


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])), sys.argv[2] == "mptcp")
