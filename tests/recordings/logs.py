"""Tiny flight logs, packed here from the formats' descriptions."""

import struct

import numpy as np

from companion.sim.autopilot.pixhawk import Pixhawk, PixhawkSettings

_ULOG_TYPES = {"Q": "uint64_t", "i": "int32_t", "f": "float", "d": "double", "B": "uint8_t"}
_DATAFLASH_TYPES = {"c": "h", "C": "H", "e": "i", "L": "i", "N": "16s"}


def ulog(topics):
    """Each topic is a list of fields such as 'f q[4]', and rows that start with the time in microseconds."""

    def message(kind, body):
        return struct.pack("<Hc", len(body), kind) + body

    formats = rows = subscriptions = b""
    for number, (name, (fields, values)) in enumerate(topics.items()):
        codes, text = "<H", f"{name}:"
        for code, field in (each.split() for each in ("Q timestamp", *fields)):
            field, bracket, size = field.partition("[")
            codes += size[:-1] + code
            text += f"{_ULOG_TYPES[code]}{bracket}{size} {field};"
        formats += message(b"F", text.encode())
        subscriptions += message(b"A", struct.pack("<BH", 0, number) + name.encode())
        rows += b"".join(message(b"D", struct.pack(codes, number, *row)) for row in values)
    return b"ULog\x01\x12\x35\x01" + bytes(8) + formats + subscriptions + rows


def dataflash(records):
    """Each record is its format codes, its column names, and rows of raw values."""
    formats = rows = b""
    for number, (name, (codes, columns, values)) in enumerate(records.items(), 1):
        body = struct.Struct("<" + "".join(_DATAFLASH_TYPES.get(code, code) for code in codes))
        texts = name.encode(), codes.encode(), columns.encode()
        formats += b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", number, body.size + 3, *texts)
        rows += b"".join(b"\xa3\x95" + bytes([number]) + body.pack(*row) for row in values)
    return formats + rows


def tlog(samples, **settings):
    rates_hz = dict.fromkeys(("HIGHRES_IMU", "ATTITUDE_QUATERNION", "GPS_RAW_INT", "SCALED_PRESSURE"), np.inf)
    pixhawk = Pixhawk(samples, PixhawkSettings(**{"default_rates_hz": rates_hz, **settings}))
    parts, host_ns = [], 1_700_000_000 * 10**9
    while not pixhawk.finished:
        data = pixhawk.exchange(host_ns)
        while data:
            size = data[1] + (12 if data[0] == 0xFD else 8)
            parts.append(struct.pack(">Q", host_ns // 1000) + data[:size])
            data = data[size:]
        host_ns += pixhawk.next_sample_in_ns
    return b"".join(parts)
