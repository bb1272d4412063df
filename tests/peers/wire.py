"""A bare master over any wire, which shares no code with the host."""

import os
import select
import socket
import struct
import threading
import tty

CLASS_0 = "01 3c0106"
LATCH_ON = "0c01 17 01 00 03 01 00000000 00000000 00"


def _entry(value):
    for _ in range(8):
        value = value >> 1 ^ 0xA6BC if value & 1 else value >> 1
    return value


TABLE = [_entry(value) for value in range(256)]


def with_crc(block):
    crc = 0
    for octet in block:
        crc = crc >> 8 ^ TABLE[(crc ^ octet) & 0xFF]
    return block + struct.pack("<H", crc ^ 0xFFFF)


def frame(control, destination, source, payload=b""):
    header = struct.pack("<2sBBHH", b"\x05\x64", len(payload) + 5, control, destination, source)
    return with_crc(header) + b"".join(with_crc(payload[at : at + 16]) for at in range(0, len(payload), 16))


def counts(fragment):
    """The values in a response that holds only g22v5."""
    assert fragment[4:7] in (b"", b"\x16\x05\x28"), fragment.hex()
    return [value for _, _, value, _ in struct.iter_unpack("<HBI6s", fragment[9:])]


class Master:
    """`stream` has `sendall`, `recv` and `close`."""

    def __init__(self, stream, address=1, outstation=10):
        self.stream, self.address, self.outstation = stream, address, outstation
        self.sequence, self.buffer = 15, b""
        #: Every frame received, as it came.
        self.frames = []

    @classmethod
    def connect(cls, port, address=1, outstation=10, source="127.0.0.1"):
        stream = socket.create_connection(("127.0.0.1", port), 20, (source, 0))
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return cls(stream, address, outstation)

    def read(self, length):
        while len(self.buffer) < length:
            if not (more := self.stream.recv(65536)):
                raise ConnectionError("closed")
            self.buffer += more
        taken, self.buffer = self.buffer[:length], self.buffer[length:]
        return taken

    def frame(self):
        """The control octet and the payload of the next frame."""
        header = self.read(10)
        length = header[2] - 5
        body = self.read(length + 2 * -(-length // 16))
        payload = b"".join(body[at : at + 18][:-2] for at in range(0, len(body), 18))
        assert header + body == frame(header[3], *struct.unpack("<HH", header[4:8]), payload)
        self.frames.append(header + body)
        return header[3], payload

    def receive(self):
        fragment = b""
        while True:
            _, payload = self.frame()
            fragment += payload[1:]
            if payload and payload[0] & 0x80:
                return fragment

    def framed(self, fragment):
        return frame(0xC4, self.outstation, self.address, b"\xc0" + fragment)

    def send(self, request):
        self.sequence = (self.sequence + 1) % 16
        self.stream.sendall(self.framed(bytes([0xC0 | self.sequence]) + bytes.fromhex(request)))

    def confirm(self, fragment):
        if fragment[0] & 0x20:
            self.stream.sendall(self.framed(bytes([0xC0 | fragment[0] & 0x1F, 0])))

    def ask(self, request):
        """The first fragment of the response, unconfirmed. Unsolicited responses before it are passed over."""
        self.send(request)
        while (fragment := self.receive())[1] != 0x81:
            pass
        assert fragment[0] & 15 == self.sequence
        return fragment

    def take(self, request):
        """Every fragment of the response, each confirmed."""
        fragment = self.ask(request)
        while True:
            yield fragment
            self.confirm(fragment)
            if fragment[0] & 0x40:
                return
            fragment = self.receive()

    def counts(self):
        return [value for fragment in self.take("01 3c0406") for value in counts(fragment)]

    def close(self):
        self.stream.close()


class Terminal:
    """A pseudo-terminal whose device is linked at `path`. This is its far end."""

    def __init__(self, path):
        self.path = path
        self.far, self.near = os.openpty()
        tty.setraw(self.near)
        path.symlink_to(os.ttyname(self.near))

    def sendall(self, data):
        while data:
            data = data[os.write(self.far, data) :]

    def recv(self, length):
        assert select.select([self.far], [], [], 20)[0], "nothing came"
        return os.read(self.far, length)

    def fileno(self):
        return self.far

    def close(self):
        if self.far is not None:
            self.path.unlink()
            os.close(self.far)
            os.close(self.near)
            self.far = None


class Cable:
    """Two pseudo-terminals, joined."""

    def __init__(self, folder):
        self.ends = [Terminal(folder / "ttyA"), Terminal(folder / "ttyB")]
        self.a, self.b = (str(end.path) for end in self.ends)
        self.open = True
        self.thread = threading.Thread(target=self.carry)
        self.thread.start()

    def carry(self):
        while self.open:
            for end in select.select(self.ends, [], [], 0.05)[0]:
                self.ends[1 - self.ends.index(end)].sendall(end.recv(4096))

    def close(self):
        self.open = False
        self.thread.join()
        for end in self.ends:
            end.close()
