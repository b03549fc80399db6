#!/usr/bin/python3
"""What each real-time encoder needs for the same picture, with no network.

Each encodes 150 frames on one thread at fixed quantizers, with one key frame and no look-ahead.
"""

import argparse
import resource
import subprocess
import tempfile
from pathlib import Path

import numpy as np

FRAMES = 150
X264 = "-tune zerolatency -x264-params ipratio=1:aq-mode=0:psy=0:keyint=infinite:scenecut=0 -qp {q}"
ENCODERS = {
    "mpeg4, slow search": ("mpeg4 -g 600 -trellis 1 -subcmp satd -mbcmp satd -q:v {q}", (2, 4, 9)),
    "x264 superfast": ("libx264 -preset superfast " + X264, (21, 27, 34)),
    "x264 veryfast": ("libx264 -preset veryfast " + X264, (21, 27, 34)),
    "x264 faster": ("libx264 -preset faster " + X264, (21, 27, 34)),
    "x264 medium": ("libx264 -preset medium " + X264, (21, 27, 34)),
    "vp9 speed 7": (
        "libvpx-vp9 -deadline realtime -cpu-used 7 -lag-in-frames 0 -g 999 -b:v 9M -qmin {q} -qmax {q}",
        (14, 28, 44),
    ),
    "av1 speed 8": (
        "libaom-av1 -usage realtime -cpu-used 8 -lag-in-frames 0 -g 999 -b:v 9M -qmin {q} -qmax {q}",
        (14, 28, 44),
    ),
}


def ffmpeg(arguments: str) -> bytes:
    return subprocess.check_output(["ffmpeg", "-v", "error", "-y", *arguments.split()])


def processor_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def measure(source: Path, encoder: str) -> tuple[float, float, float]:
    """Luma PSNR in dB, kbit/s at 30 fps, and milliseconds a frame."""
    coded, before = source.with_name("coded.nut"), processor_seconds()
    ffmpeg(f"-i {source} -threads 1 -c:v rawvideo -f null -")
    reading = processor_seconds() - before
    ffmpeg(f"-i {source} -threads 1 -c:v {encoder} {coded}")
    seconds = processor_seconds() - before - 2 * reading
    a, b = (
        np.frombuffer(
            ffmpeg(f"-i {file} -vf extractplanes=y -vsync passthrough -f rawvideo -"), np.uint8
        ).reshape(FRAMES, -1)
        for file in (source, coded)
    )
    psnr = np.mean(
        [10 * np.log10(255**2 / np.mean((x.astype(np.float32) - y) ** 2)) for x, y in zip(a, b)]
    )
    return float(psnr), coded.stat().st_size * 8 * 30 / FRAMES / 1000, seconds * 1000 / FRAMES


def main(clip: str, size: str, psnr: float) -> None:
    with tempfile.TemporaryDirectory() as folder:
        source, size = Path(folder, "source.y4m"), size.replace("x", ":")
        fill = f"scale={size}:force_original_aspect_ratio=increase,crop={size},setpts=N/30/TB"
        ffmpeg(f"-i {clip} -vf {fill} -r 30 -frames:v {FRAMES} -pix_fmt yuv420p {source}")
        for name, (encoder, quantizers) in ENCODERS.items():
            points = np.array(sorted(measure(source, encoder.format(q=q)) for q in quantizers))
            kbps = np.exp(np.polyval(np.polyfit(points[:, 0], np.log(points[:, 1]), 2), psnr))
            ms = np.interp(psnr, points[:, 0], points[:, 2])
            print(
                f"{name:20}{kbps:6.0f} kbit/s {ms:5.1f} ms a frame  (measured {points[0, 0]:.1f} to {points[-1, 0]:.1f} dB)",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip")
    parser.add_argument("size", help="such as 640x360")
    parser.add_argument("psnr", type=float, help="the luma PSNR in dB at which to compare")
    main(**vars(parser.parse_args()))
