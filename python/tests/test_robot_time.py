"""The robot's clock, meta, observations, and commands that answer a frame."""

import time

import nowcam
import numpy as np
import pytest
from test_messages import PATIENCE_S, repeat_until

GREY = np.full((48, 64), 100, np.uint8)


def test_a_frame_brings_its_meta_and_its_exact_time(address):
    with nowcam.Sender(listen=address) as out, nowcam.Receiver(address) as camera:
        pushed = {}

        def push():
            meta = len(pushed).to_bytes(4, "big") * 1024
            pushed[meta] = time.monotonic() - 0.0123
            out.push(GREY, "gray", captured=pushed[meta], meta=meta)

        for _ in range(20):
            frame = repeat_until(push, lambda: camera.frame(0.03))
            assert frame.robot_time == pytest.approx(pushed[frame.meta], abs=0.51e-6, rel=0)
        assert frame.stages["camera"] >= 12.2 and abs(frame.bgr().mean() - 100) < 2
        to_wall = time.time() - time.monotonic()
        assert camera.wall_time(frame.robot_time) - frame.robot_time == pytest.approx(
            to_wall, abs=0.5
        )
        repeat_until(
            lambda: out.push(GREY, "gray"), lambda: (camera.frame(0.1) or frame).meta is None
        )
        with pytest.raises(nowcam.InvalidArgument, match="4096 bytes"):
            out.push(GREY, "gray", meta=bytes(4097))


def test_messages_of_every_mode_and_sound_bring_their_times(address):
    modes = {"a": "latest", "b": "all", "c": "reliable"}
    with (
        nowcam.Sender(listen=address, video="none", audio="pushed", data_mode=modes) as out,
        nowcam.Receiver(address, playout="fixed:300") as camera,
    ):
        for channel in modes:
            at = round(time.monotonic() - 1, 6)
            message = repeat_until(
                lambda channel=channel, at=at: out.send(channel, "x", captured=at),
                lambda channel=channel: (
                    (it := camera.message(0.1)) and it.channel == channel and it
                ),
            )
            assert (message.data, message.robot_time) == (b"x", at)
        start, noise, found = time.monotonic(), np.random.default_rng(1).normal(0, 0.01, 480), None
        for block in range(PATIENCE_S * 100):
            time.sleep(max(0, start + (block + 1) / 100 - time.monotonic()))
            click = 0.9 * (np.arange(480) < 24) * (block % 50 == 49)
            out.push_sound(noise + click, captured=start + block / 100)
            if (sound := camera.sound(0)) and sound.robot_time and sound.samples.max() > 0.4:
                found = sound.robot_time + np.argmax(sound.samples > 0.4) / 48_000
                break
        assert (found - start - 0.49 + 0.25) % 0.5 == pytest.approx(0.25, abs=0.0003)


def test_observations_match_by_time_and_name_what_is_missing(address):
    with (
        nowcam.Sender(listen=address, camera=["front", "wrist"]) as out,
        nowcam.Receiver(address) as camera,
    ):
        sets = camera.observations(cameras=["front", "wrist"], channels=["joints", "never"])

        def step():
            now = round(time.monotonic() - 0.01, 6)
            out.send("joints", "early", captured=now - 0.004)
            out.send("joints", str(now), captured=now + 0.001)
            out.push(GREY, "gray", camera="wrist", captured=now + 0.002, meta=str(now))
            out.push(GREY, "gray", camera="front", captured=now)
            time.sleep(0.03)
            return now

        seen = repeat_until(
            step, lambda: (it := sets.get(0)) and it.skew == 0.002 and len(it.missing) == 1 and it
        )
        assert seen.missing == ["never"] and seen.robot_time == seen.frames["front"].robot_time
        assert (
            float(seen.frames["wrist"].meta)
            == float(seen.messages["joints"].data)
            == seen.robot_time
        )
        times = [step() for _ in range(30)]
        time.sleep(0.5)
        assert next(sets).robot_time >= times[15]
        with pytest.raises(nowcam.InvalidArgument, match="front, wrist"):
            camera.observations(cameras=["rear"])
        camera.close()
        assert len(list(sets)) <= 15


def test_a_command_that_answers_an_old_frame_is_refused_and_stops_the_robot(address, caplog):
    with (
        nowcam.Sender(
            listen=address, video="test", size=(64, 48), data_idle={"arm": "halt"}
        ) as out,
        nowcam.Receiver(address) as camera,
    ):
        frames = []

        def answer():
            frames.append(camera.frame(PATIENCE_S))
            camera.send("arm", str(frames[-1].robot_time), answers=frames[-1])

        order = repeat_until(answer, lambda: out.message(0))
        assert order.answers == float(order.data) < order.robot_time
        time.sleep(0.8)
        assert repeat_until(lambda: None, lambda: (it := out.message(1)) and it.peer is None)
        repeat_until(
            lambda: (camera.send("arm", "late", answers=frames[0]), time.sleep(0.05)),
            lambda: "frames that they answer" in caplog.text,
        )
        assert out.message(0) is None
