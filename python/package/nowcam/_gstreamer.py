"""Lets the wheel's native module load on a host with no GStreamer. Import this before that.

The wheel has an empty library in place of each of GStreamer's and GLib's. One is loaded only if
the host lacks the real one, and a feature that needs GStreamer then says so.
"""

import ctypes
from pathlib import Path

for stand_in in sorted((Path(__file__).parent / "_stand_ins").glob("lib*")):
    try:
        ctypes.CDLL(stand_in.name)
    except OSError:
        ctypes.CDLL(str(stand_in))
