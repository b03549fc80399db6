"""MCAP recordings, as Python's mcap and FFmpeg read them."""

import collections
import contextlib
import json
import subprocess
import sys
import time
from pathlib import Path

import nowcam
import numpy as np
import pytest
from mcap.reader import make_reader
from mcap_protobuf.decoder import DecoderFactory
from test_messages import PATIENCE_S, repeat_until

CAMERAS = ["front", "arm"]


def read(path):
    """Each topic's messages, each with its robot time, that of what it answers, and its content."""
    topics, decoders = collections.defaultdict(list), DecoderFactory()
    with Path(path).open("rb") as file:
        epoch = int(next(make_reader(file).iter_metadata()).metadata["epoch_ns"])
        file.seek(0)
        for schema, channel, message in make_reader(file, validate_crcs=True).iter_messages():
            decode = decoders.decoder_for(channel.message_encoding, schema)
            decode = json.loads if channel.message_encoding == "json" else decode or bytes
            times = [(it - epoch) / 1e9 for it in (message.log_time, message.publish_time)]
            topics[channel.topic].append((*times, decode(message.data)))
    return topics


def decoded(messages):
    """How many pictures FFmpeg gets from a camera's messages."""
    assert {it.format for *_, it in messages} == {"h264"}
    command = "ffmpeg -v error -xerror -f h264 -i - -vsync passthrough -f framecrc -"
    stream = b"".join(it.data for *_, it in messages)
    run = subprocess.run(command.split(), input=stream, capture_output=True, check=True)
    assert not run.stderr
    return len([it for it in run.stdout.splitlines() if not it.startswith(b"#")])


def exchange(out, camera, count):
    """Each step waits for its frames, so that a busy host skips none. Returns the steps' times."""
    times = []
    assert camera.event(PATIENCE_S).kind == "connected"
    for number in range(count):
        times.append(round(time.monotonic(), 6))
        for name in CAMERAS:
            picture = np.full((96, 128), 3 * number, np.uint8)
            out.push(picture, "gray", camera=name, captured=times[-1], meta=bytes([number]))
        frames = [camera.frame(1, camera=name) for name in CAMERAS]
        out.send("joints", json.dumps({"n": number}), captured=times[-1])
        if frames[0]:
            camera.send("action", b"\xff" + frames[0].meta, answers=frames[0])
        time.sleep(0.03)
    assert out.flush(PATIENCE_S)
    time.sleep(0.3)
    return times


@pytest.mark.parametrize("codec", ["mpeg4", "h264"])
def test_both_ends_record_everything_on_the_robots_clock_and_a_sender_plays_it(address, codec):
    robot = {
        "camera": CAMERAS,
        "audio": "test",
        "codec": codec,
        "data_mode": {"joints": "reliable"},
    }
    with (
        nowcam.Sender(listen=address, record="robot.mcap", **robot) as out,
        nowcam.Receiver(address, record="seen.mcap") as camera,
    ):
        times = exchange(out, camera, 50)
    on_robot, seen = read("robot.mcap"), read("seen.mcap")
    for name in CAMERAS:
        assert [it[0] for it in on_robot[f"/camera/{name}"]] == times
        assert len(seen[f"/camera/{name}"]) >= 40
    for topics in (on_robot, seen):
        for name in CAMERAS:
            frames = topics[f"/camera/{name}"]
            assert decoded(frames) == len(frames)
            assert [times[it[2][0]] for it in topics[f"/camera/{name}/meta"]] == [
                it[0] for it in frames
            ]
        assert topics["/from_robot/joints"] == [(it, it, {"n": n}) for n, it in enumerate(times)]
        assert len(topics["/to_robot/action"]) >= 40
        assert all(answered == times[data[1]] for _, answered, data in topics["/to_robot/action"])
        assert topics["/link"][-1][2]["rtt_ms"] > 0
        samples = np.frombuffer(b"".join(it.data for *_, it in topics["/sound"]), "<i2")
        assert len(samples) > 24_000 and samples.std() > 300

    with (
        nowcam.Sender(listen=address, video="seen.mcap", loop=True),
        nowcam.Receiver(address) as camera,
    ):
        numbers = []
        while len(numbers) < 2 or numbers[-1] > numbers[-2]:
            frame = camera.frame(PATIENCE_S, camera="arm")
            numbers.append(frame.meta[0])
            assert abs(frame.bgr().mean() - 3 * numbers[-1]) < 4
        assert camera.cameras == CAMERAS
    with pytest.raises(nowcam.Error, match="the cameras are front, arm"):
        nowcam.Sender(listen=address, camera={"rear": "seen.mcap"})


@contextlib.contextmanager
def hub_that_records(address):
    page = address.replace("127.0.0.1", "127.0.0.2")
    command = f"nowcam-hub --key-file nowcam/key --listen {address} --web {page} --record r.mcap"
    with subprocess.Popen(command.split()) as hub:
        try:
            yield
        finally:
            hub.terminate()


@pytest.mark.parametrize("end", ["receiver", "hub"])
def test_a_recording_keeps_the_cameras_order_when_the_first_starts_late(address, end):
    def push_until_recorded(name):
        def is_recorded():
            # A frame's `frame_id` is its camera's name, with a tag and a length before it.
            mark = bytes([0x12, len(name)]) + name.encode()
            return any(mark in it.read_bytes() for it in Path().glob("r*.mcap"))

        def push():
            out.push(np.zeros((96, 128), np.uint8), "gray", camera=name)
            time.sleep(0.03)

        repeat_until(push, is_recorded)

    viewer = (
        hub_that_records(address)
        if end == "hub"
        else nowcam.Receiver(listen=address, record="r.mcap")
    )
    with viewer, nowcam.Sender(address, camera=CAMERAS, codec="h264") as out:
        for name in reversed(CAMERAS):
            push_until_recorded(name)
    with (
        nowcam.Sender(listen=address, video=str(*Path().glob("r*.mcap")), loop=True),
        nowcam.Receiver(address) as camera,
    ):
        assert camera.frame(PATIENCE_S, camera="arm")
        assert camera.cameras == CAMERAS


def test_each_segment_decodes_by_itself_and_none_loses_a_frame(address):
    with (
        nowcam.Sender(listen=address, camera=CAMERAS, record="run.mcap", segment=0.5) as out,
        nowcam.Receiver(address) as camera,
    ):
        times = exchange(out, camera, 50)
    files = [read(it) for it in sorted(Path().glob("run-*.mcap"))]
    assert len(files) >= 3
    for topic in (f"/camera/{it}" for it in CAMERAS):
        assert [it[0] for file in files for it in file[topic]] == times
        assert sum(decoded(file[topic]) for file in files if file[topic]) == len(times)


@pytest.mark.parametrize("end", ["kill", "full disk"])
def test_a_recording_that_is_cut_short_opens_and_has_lost_little(address, end):
    limit = 80_000 if end == "full disk" else 1 << 40
    script = f"""
import nowcam, resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
with nowcam.Receiver({address!r}, record="cut.mcap") as camera:
    for frame in camera:
        print(frame.robot_time, (camera.stats() or {{}}).get("recording_failed"), flush=True)
"""
    with (
        nowcam.Sender(listen=address, video="test", size=(320, 240), codec="h264"),
        subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as run,
    ):
        shown = []

        def is_due():
            shown.append(run.stdout.readline().split())
            return len(shown) == 100 if end == "kill" else shown[-1][1] == "True"

        repeat_until(lambda: None, is_due)
        run.kill()
    frames = read("cut.mcap")["/camera/main"]
    assert decoded(frames) == len(frames) > 10
    if end == "kill":
        assert {float(it[0]) for it in shown[:60]} <= {it[0] for it in frames}
    else:
        assert limit / 2 < Path("cut.mcap").stat().st_size <= limit


def test_a_damaged_recording_is_refused_or_plays_to_its_damage(address):
    Path("text.mcap").write_text("not a recording")
    with pytest.raises(nowcam.Error, match="cannot play text.mcap"):
        nowcam.Sender(listen=address, video="text.mcap")
    with nowcam.Sender(listen=address, video="test", size=(64, 48), record="a.mcap"):
        repeat_until(lambda: time.sleep(0.1), lambda: Path("a.mcap").stat().st_size > 6000)
    whole, rng = Path("a.mcap").read_bytes(), np.random.default_rng(1)
    for _ in range(20):
        data = np.frombuffer(whole, np.uint8).copy()
        data[rng.integers(0, len(data), 8)] = 0xFF
        Path("b.mcap").write_bytes(data)
        try:
            with nowcam.Sender(listen=address, video="b.mcap"):
                time.sleep(0.05)
        except nowcam.Error as error:
            assert "b.mcap" in str(error)
