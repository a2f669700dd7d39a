"""Runs a GStreamer pipeline, and writes each frame with its buffer's time on the monotonic clock.

It calls the C library, because PyGObject has no wheel, and neither OpenCV nor gst-launch-1.0 tells the pipeline's base
time, from which the buffers' times count.
"""

import ctypes
import json
import sys
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_uint, c_uint64, c_void_p
from typing import Any, BinaryIO

_STATE_PAUSED, _STATE_PLAYING = 3, 4
_CHANGE_FAILURE, _CHANGE_NO_PREROLL = 0, 3
_MESSAGE_ERROR = 2
_FORMAT_TIME = 3
_NO_TIME = 2**64 - 1
_WAIT_NS = 100_000_000
_SINK = "companion_sink"


class _Error(ctypes.Structure):
    _fields_ = ("domain", c_uint), ("code", c_int), ("message", c_char_p)


class _MiniObject(ctypes.Structure):
    _fields_ = (
        ("type", c_size_t),
        ("counts", c_int * 3),
        ("functions", c_void_p * 3),
        ("private_count", c_uint),
        ("private", c_void_p),
    )


class _Buffer(ctypes.Structure):
    """The start of a GstBuffer. Only a macro reads its time, so there is no function to call."""

    _fields_ = ("mini_object", _MiniObject), ("pool", c_void_p), ("pts", c_uint64)


_ErrorOut = POINTER(POINTER(_Error))
# The result's type, and then the arguments'.
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "gst_init": (None, c_void_p, c_void_p),
    "gst_parse_launchv": (c_void_p, POINTER(c_char_p), _ErrorOut),
    "gst_bin_get_by_name": (c_void_p, c_void_p, c_char_p),
    "gst_system_clock_obtain": (c_void_p,),
    "gst_pipeline_use_clock": (None, c_void_p, c_void_p),
    "gst_element_set_state": (c_int, c_void_p, c_int),
    "gst_element_get_base_time": (c_uint64, c_void_p),
    "gst_element_get_bus": (c_void_p, c_void_p),
    "gst_bus_timed_pop_filtered": (c_void_p, c_void_p, c_uint64, c_int),
    "gst_message_parse_error": (None, c_void_p, _ErrorOut, POINTER(c_char_p)),
    "gst_app_sink_try_pull_sample": (c_void_p, c_void_p, c_uint64),
    "gst_app_sink_is_eos": (c_int, c_void_p),
    "gst_sample_get_buffer": (POINTER(_Buffer), c_void_p),
    "gst_sample_get_caps": (c_void_p, c_void_p),
    "gst_sample_get_segment": (c_void_p, c_void_p),
    "gst_segment_to_running_time": (c_uint64, c_void_p, c_int, c_uint64),
    "gst_caps_get_structure": (c_void_p, c_void_p, c_uint),
    "gst_structure_get_int": (c_int, c_void_p, c_char_p, POINTER(c_int)),
    "gst_buffer_extract": (c_size_t, c_void_p, c_size_t, c_void_p, c_size_t),
    "gst_mini_object_unref": (None, c_void_p),
}


class _Pipeline:
    def __init__(self, words: list[str], size: list[int] | None) -> None:
        self._gst = gst = ctypes.CDLL("libgstapp-1.0.so.0")  # which links the core
        for name, (result, *arguments) in _SIGNATURES.items():
            getattr(gst, name).restype, getattr(gst, name).argtypes = result, arguments
        gst.gst_init(None, None)
        self._wanted = f"; it must give {size[0]}x{size[1]} images" if size else ""
        grey = "video/x-raw,format=GRAY8" + (f",width={size[0]},height={size[1]}" if size else "")
        sink = f"appsink name={_SINK} max-buffers=2 drop=true sync=false"
        encoded = [each.encode() for each in (*words, *f"! videoconvert ! {grey} ! {sink}".split())]
        error = POINTER(_Error)()
        pipeline = gst.gst_parse_launchv((c_char_p * (len(encoded) + 1))(*encoded), byref(error))
        if error:
            raise self._ended(error.contents.message)
        self._sink, self._bus = gst.gst_bin_get_by_name(pipeline, _SINK.encode()), gst.gst_element_get_bus(pipeline)
        # The system clock is the monotonic one. Otherwise an element could bring a clock of its own.
        gst.gst_pipeline_use_clock(pipeline, gst.gst_system_clock_obtain())
        paused = gst.gst_element_set_state(pipeline, _STATE_PAUSED)
        self._is_live = paused == _CHANGE_NO_PREROLL
        if paused == _CHANGE_FAILURE or gst.gst_element_set_state(pipeline, _STATE_PLAYING) == _CHANGE_FAILURE:
            self._raise_any_error(_WAIT_NS)
            raise self._ended(b"it does not start")

    def write_frame(self, out: BinaryIO) -> None:
        gst = self._gst
        sample = gst.gst_app_sink_try_pull_sample(self._sink, _WAIT_NS)
        # Asking also empties the bus of its other messages, which would pile up.
        self._raise_any_error(0 if sample else _WAIT_NS // 10)
        if not sample:
            if gst.gst_app_sink_is_eos(self._sink):
                raise OSError("the pipeline has ended")
            return
        buffer, caps = gst.gst_sample_get_buffer(sample), gst.gst_caps_get_structure(gst.gst_sample_get_caps(sample), 0)
        width, height = (self._integer(caps, name) for name in (b"width", b"height"))
        stride = -(-width // 4) * 4  # GStreamer pads each row
        pixels = ctypes.create_string_buffer(stride * height)
        if gst.gst_buffer_extract(buffer, 0, pixels, len(pixels)) == len(pixels):
            stamp_ns = self._stamp_ns(sample, buffer.contents.pts)
            header = {"stamp_ns": stamp_ns, "exposure_s": None, "width": width, "height": height, "stride": stride}
            out.write(json.dumps(header).encode() + b"\n" + pixels.raw)
            out.flush()
        gst.gst_mini_object_unref(sample)

    def _stamp_ns(self, sample: int, pts: int) -> int | None:
        """The buffers of a source that is not live, such as a file, do not say when they were captured."""
        gst = self._gst
        running_ns = gst.gst_segment_to_running_time(gst.gst_sample_get_segment(sample), _FORMAT_TIME, pts)
        if not self._is_live or running_ns == _NO_TIME:
            return None
        return int(gst.gst_element_get_base_time(self._sink) + running_ns)

    def _integer(self, structure: int, name: bytes) -> int:
        value = c_int()
        self._gst.gst_structure_get_int(structure, name, byref(value))
        return value.value

    def _raise_any_error(self, wait_ns: int) -> None:
        if message := self._gst.gst_bus_timed_pop_filtered(self._bus, wait_ns, _MESSAGE_ERROR):
            error, details = POINTER(_Error)(), c_char_p()
            self._gst.gst_message_parse_error(message, byref(error), byref(details))
            raise self._ended(error.contents.message, details.value or b"")

    def _ended(self, cause: bytes, details: bytes = b"") -> OSError:
        is_about_caps = any(word in cause + details for word in (b"negotiat", b"caps"))
        text = cause.decode(errors="replace").rstrip(".")[:160]
        return OSError(f"the pipeline has ended ({text}{self._wanted * is_about_caps})")


def main() -> None:
    with open(int(sys.argv[1]), "wb") as out:  # noqa: PTH123 - a descriptor
        try:
            pipeline = _Pipeline(**json.loads(sys.argv[2]))
            while True:
                pipeline.write_frame(out)
        except OSError as error:
            out.write(json.dumps({"failure": str(error)}).encode() + b"\n")


if __name__ == "__main__":
    main()
