"""What the wheel must do on a host with no media libraries. scripts/test-wheel runs it."""

import ctypes
import logging
import os

import nowcam

os.chdir("/tmp")
try:
    ctypes.CDLL("libavcodec.so.59")
    raise SystemExit("this host has FFmpeg")
except OSError:
    pass

for codec, sound, file in (
    ("mpeg4", "opus", "a.mp4"),
    ("h264", "aac", "a.mcap"),
    ("h263", "gsm", "a.mkv"),
):
    with (
        nowcam.Sender(listen=5004, video="test", audio="test", codec=codec, audio_codec=sound),
        nowcam.Receiver("127.0.0.1", record=file) as camera,
    ):
        assert all(camera.frame(60) and camera.sound(60) for _ in range(20))
    with nowcam.Sender(listen=5004, video=file, loop=True), nowcam.Receiver("127.0.0.1") as camera:
        assert camera.frame(60).bgr().any()

for settings, library in [
    ({"video": "gst:videotestsrc"}, "GStreamer is not installed"),
    ({"audio": "alsa:default"}, "GStreamer is not installed"),
    ({"video": "srt://127.0.0.1:9"}, "libsrt"),
]:
    try:
        nowcam.Sender(listen=5004, **settings)
        raise SystemExit(f"{settings} needs no library")
    except nowcam.Error as error:
        assert library in str(error), error

said = []
logging.getLogger("nowcam").setLevel(logging.INFO)
logging.getLogger("nowcam").addFilter(lambda it: said.append(it.getMessage()))
with (
    nowcam.Sender(listen=5004, video="test", audio="test", encoder="hardware"),
    nowcam.Receiver("127.0.0.1", speaker="alsa:default") as camera,
):
    assert all(camera.frame(60) for _ in range(30))
assert sum("GStreamer is not installed" in it for it in said) >= 2, said
