"""Wireshark's decoder."""

import struct
import subprocess
from xml.etree import ElementTree


def decode(path):
    """Each packet's DNP3 as an XML tree. None may be malformed or have a bad checksum."""
    output = subprocess.run(["tshark", "-r", path, "-T", "pdml"], capture_output=True, check=True, timeout=120).stdout
    packets = ElementTree.fromstring(output).findall("packet")
    for packet in packets:
        names = {element.get("name") for element in packet.iter()}
        assert "dnp3" in names and not names & {
            "_ws.malformed",
            "dnp3.hdr.CRC.incorrect",
            "dnp3.data_chunk.CRC.incorrect",
        }
    return packets


def decode_frames(folder, frames):
    capture = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 228)
    for frame in frames:
        ip = struct.pack(">BBHIBBHII", 0x45, 0, 28 + len(frame), 0, 64, 17, 0, 0x7F000001, 0x7F000001)
        packet = ip + struct.pack(">HHHH", 20000, 20000, 8 + len(frame), 0) + frame
        capture += struct.pack("<IIII", 0, 0, len(packet), len(packet)) + packet
    (folder / "frames.pcap").write_bytes(capture)
    return decode(folder / "frames.pcap")


def points(packet):
    """Wireshark's line for each point."""
    return [text for text in fields(packet, "") if text and text.startswith("Point Number")]


def fields(packet, prefix):
    """Each field whose name starts so, as Wireshark words it."""
    return [
        field.get("showname") or field.get("show")
        for field in packet.iter("field")
        if field.get("name").startswith(prefix)
    ]
