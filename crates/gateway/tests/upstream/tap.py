"""A TCP relay on loopback that shows the tests what passes over an unencrypted OPC UA connection, and can break it."""

import socket
import struct
import threading
from contextlib import suppress

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import nodeid_from_binary, struct_from_binary

# The message header, the channel's id, the token's id, the sequence number and the request's id.
CHUNK_HEADER = 24


def receive(connection: socket.socket, count: int) -> bytes:
    data = connection.recv(count, socket.MSG_WAITALL)
    if len(data) < count:
        raise ConnectionError("closed")
    return data


def type_of(message: bytes) -> str:
    """The name of a message's type, such as ReadRequest."""
    return ua.ObjectIdNames.get(nodeid_from_binary(Buffer(message)).Identifier, "").partition("_")[0]


class Tap:
    def __init__(self, port: int, source: str = "127.0.0.1") -> None:
        """The server sees connections from the address `source`."""
        self.source, self.target = source, ("127.0.0.1", port)
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"opc.tcp://127.0.0.1:{self.listener.getsockname()[1]}"
        self.connections: list[socket.socket] = []
        self.sent: list[bytes] = []
        self.answered: list[bytes] = []
        # The connection is closed once in place of an answer of this type, after the server has acted.
        self.lose: str | None = None
        # While this is clear, nothing more is read from the server.
        self.flowing = threading.Event()
        self.flowing.set()
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        with suppress(OSError):
            while True:
                client, server = self.listener.accept()[0], socket.socket()
                # A small buffer makes the server notice soon that nothing is read.
                server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
                server.bind((self.source, 0))
                if server.connect_ex(self.target):
                    client.close()
                    server.close()
                    continue
                self.connections += [client, server]
                for ends in [(client, server, self.sent), (server, client, self.answered)]:
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self.relay, args=ends, daemon=True).start()

    def relay(self, source: socket.socket, target: socket.socket, messages: list[bytes]) -> None:
        message = b""
        with suppress(OSError):
            while True:
                header = receive(source, 8)
                chunk = header + receive(source, struct.unpack("<I", header[4:])[0] - 8)
                if messages is self.answered:
                    self.flowing.wait()
                if header.startswith(b"MSG"):
                    message += chunk[CHUNK_HEADER:]
                if header.startswith(b"MSGF"):
                    messages.append(message)
                    if self.lose and self.lose == type_of(message):
                        self.lose = None
                        break
                    message = b""
                target.sendall(chunk)
        shut(source, target)

    def requests(self, kind: type) -> list:
        """The parameters of each request of one type so far."""
        matching = [message for message in list(self.sent) if type_of(message) == kind.__name__]
        return [struct_from_binary(kind, Buffer(message)).Parameters for message in matching]

    def cut(self) -> None:
        shut(*self.connections)

    def close(self) -> None:
        self.flowing.set()
        shut(self.listener, *self.connections)
        for connection in [self.listener, *self.connections]:
            connection.close()


def shut(*connections: socket.socket) -> None:
    for connection in connections:
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
