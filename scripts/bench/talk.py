#!/usr/bin/env python3
"""Measures talk-back: its delay, and what is left of its echo in the robot's room.

The robot's speaker reaches its microphone 30 ms later and 10 dB down. The viewer speaks first, then
the robot's side, and then both. It needs the packages ladspa-sdk (Debian) and pystoi (PyPI).
"""

import argparse
import time
import wave
from pathlib import Path

import numpy as np
from pystoi import stoi

from programs import Run, isolate, report
from room import RATE, WINDOW, Sound, matches

ECHO_S, ECHO_DB, PART_S, PAUSE_S, SETTLING_S = 0.03, -10, 20, 2, 4
# One sink holds every signal, so all share one clock. A place's sound is the sum of what is played
# into its channel.
CHANNELS = ["robot_microphone", "robot_ear", "robot_mouth", "viewer_microphone", "viewer_ear"]


def wired(kind: str, name: str, *channels: str) -> str:
    places = ",".join(f"aux{CHANNELS.index(channel)}" for channel in channels)
    own = ["mono", "front-left,front-right"][len(channels) - 1]
    master = "room" if kind == "sink" else "room.monitor"
    return (
        f"load-module module-remap-{kind} {kind}_name={name} master={master} remix=no"
        f" channels={len(channels)} channel_map={own} master_channel_map={places}"
    )


def server_script(folder: Path) -> str:
    layout = f"channels={len(CHANNELS)} channel_map=aux0,aux1,aux2,aux3,aux4"
    delay = f"plugin=delay label=delay_5s control={ECHO_S},1"
    lines = [
        f"load-module module-native-protocol-unix socket={folder}/server auth-anonymous=1",
        f"load-module module-null-sink sink_name=room rate=48000 norewinds=1 {layout}",
        wired("sink", "walls", "robot_microphone", "robot_ear"),
        f"set-sink-volume walls {round(65536 * 10 ** (ECHO_DB / 60))}",
        f"load-module module-ladspa-sink sink_name=robot sink_master=walls {delay}",
        wired("sink", "robot_mouth", "robot_microphone", "robot_mouth"),
        wired("sink", "viewer_mouth", "viewer_microphone"),
        wired("sink", "viewer", "viewer_ear"),
        wired("source", "robot_microphone", "robot_microphone"),
        wired("source", "viewer_microphone", "viewer_microphone"),
    ]
    return "\n".join(lines) + "\n"


def record(speech: Path, flags: str) -> dict[str, Sound]:
    with wave.open(str(speech)) as file:
        samples = np.frombuffer(file.readframes(file.getnframes()), np.int16)
    # The recording's first 7 s are silent.
    part = np.resize(samples[7 * RATE :], PART_S * RATE)
    other, pause = np.roll(part, len(part) // 2), np.zeros(PAUSE_S * RATE, np.int16)
    with Run() as run:
        np.concatenate([part, pause, 0 * part, pause, part]).tofile(run.folder / "viewer")
        np.concatenate([0 * part, pause, other, pause, other]).tofile(run.folder / "robot")
        (run.folder / "pulse.pa").write_text(server_script(run.folder))
        env = f"env HOME={run.folder} PULSE_SERVER=unix:{run.folder}/server"
        run.start(f"{env} pulseaudio -n -F pulse.pa --exit-idle-time=-1 --use-pid-file=no")
        time.sleep(2)
        robot = "--video test --size 640x360 --audio pulse:robot_microphone --speaker pulse:robot"
        viewer = "--no-window --talk --audio pulse:viewer_microphone --speaker pulse:viewer"
        run.start(f"{env} nowcam-sender {robot} {flags}")
        run.start(f"{env} nowcam-receiver 127.0.0.1 {viewer} {flags}")
        time.sleep(3)
        raw = f"--raw --rate={RATE} --format=s16le --latency-msec=100"
        run.start(
            f"{env} parec {raw} --channels=5 --channel-map=aux0,aux1,aux2,aux3,aux4 -d room.monitor all"
        )
        time.sleep(0.3)
        for side in ("viewer", "robot"):
            run.start(f"{env} paplay {raw} --channels=1 -d {side}_mouth {side}")
        time.sleep(3 * (PART_S + PAUSE_S))
        whole = np.fromfile(run.folder / "all", np.int16)
    frames = whole[: len(whole) // len(CHANNELS) * len(CHANNELS)].reshape(-1, len(CHANNELS))
    return dict(zip(CHANNELS, frames.T.astype(np.float32) / 32768, strict=True))


def part_of(sound: Sound, number: int) -> Sound:
    start = number * (PART_S + PAUSE_S)
    return sound[(start + SETTLING_S) * RATE : (start + PART_S) * RATE]


def level_db(sound: Sound) -> float:
    return float(10 * np.log10(np.mean(sound.astype(np.float64) ** 2) + 1e-12))


def delay_of(said: Sound, heard: Sound) -> int:
    return int(np.median([delay for delay, _ in matches(said, heard)]))


def intelligibility(said: Sound, heard: Sound) -> float:
    """STOI, from 0 to 1. Speech above 0.75 is commonly understood."""
    delay = delay_of(said, heard)
    return round(float(stoi(said[:-WINDOW], heard[delay:][: len(said) - WINDOW], RATE)), 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", type=Path, help="a 16 kHz mono WAV file")
    args = parser.parse_args()
    isolate()
    for flags in ("", "--no-echo-cancel"):
        room = record(args.speech, flags)
        back, forward = ("viewer_microphone", "robot_ear"), ("robot_mouth", "viewer_ear")
        viewer_alone, robot_alone, both = (
            {name: part_of(sound, n) for name, sound in room.items()} for n in range(3)
        )
        said_db = level_db(viewer_alone["viewer_microphone"])
        report(
            cancelling=not flags,
            echo_in_the_room_db=round(level_db(viewer_alone["robot_microphone"]) - said_db, 1),
            returning_echo_db=round(level_db(viewer_alone["viewer_ear"]) - said_db, 1),
            talk_back_ms=round(
                1000 * (delay_of(*(viewer_alone[it] for it in back)) / RATE - ECHO_S), 1
            ),
            forward_ms=round(1000 * delay_of(*(robot_alone[it] for it in forward)) / RATE, 1),
            both_talk_back_stoi=intelligibility(*(both[it] for it in back)),
            both_forward_stoi=intelligibility(*(both[it] for it in forward)),
        )


if __name__ == "__main__":
    main()
