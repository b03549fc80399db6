"""Data channels, and the example that uses them."""

import itertools
import json
import math
import runpy
import subprocess
import sys
import time
from pathlib import Path

import nowcam
import pytest

PATIENCE_S = 60


def repeat_until(send, receive):
    end = time.monotonic() + PATIENCE_S
    while time.monotonic() < end:
        send()
        if answer := receive():
            return answer
    raise TimeoutError


def test_messages_go_both_ways_before_any_picture(address):
    with (
        nowcam.Sender(listen=address, data_expiry={"map": 5000}) as out,
        nowcam.Receiver(address) as camera,
    ):
        order = repeat_until(lambda: camera.send("motors", "go"), lambda: out.message(0.05))
        assert (order.channel, order.data, order.peer.key) == ("motors", b"go", "robot")
        large = bytes(range(250)) * 240
        assert repeat_until(lambda: out.send("map", large), lambda: camera.message(1)).data == large
        with pytest.raises(ValueError, match="split it"):
            out.send("map", large + b"!")
        with pytest.raises(ValueError, match="letters"):
            out.send("a map", b"")
        repeat_until(
            lambda: time.sleep(0.1), lambda: "map" in (out.stats() or {}).get("channels", {})
        )
        assert out.stats()["channels"]["motors"]["delivered"] >= 1


def test_a_receiver_learns_the_senders_name_and_a_silent_channel_gets_its_idle_message(address):
    idle = {"data_idle": {"motors": "stop"}, "data_idle_after": {"motors": 100}}
    with (
        nowcam.Sender(listen=address, name="rover 1", drive_limit=500, **idle) as out,
        nowcam.Receiver(address, name="rover 1") as camera,
    ):
        assert camera.event(PATIENCE_S).peer.name == "rover 1"
        order = repeat_until(lambda: camera.send("motors", "go"), lambda: out.message(0.05))
        while order.data == b"go":
            assert order.peer.name is None
            order = out.message(PATIENCE_S)
        assert order == nowcam.Message("motors", b"stop", None)
    with pytest.raises(TypeError, match="@FILE"):
        nowcam.Sender(listen=address, data_idle={"motors": b"\0"})


def test_the_rover_stops_by_itself_when_no_neutral_state_comes(monkeypatch):
    example = runpy.run_path(str(Path(__file__).parent.parent / "examples/rover.py"))
    rover, moved = example["Rover"](), []
    monkeypatch.setattr("time.monotonic", lambda: 100)
    rover.obey(json.dumps({"keys": ["ArrowUp"], "axes": [0] * 6}))
    for now in (100.4, 100.6):
        monkeypatch.setattr("time.monotonic", lambda now=now: now)
        rover.move(1)
        moved.append(rover.y)
    assert moved == [3, 3]


def test_the_rovers_rear_camera_shows_what_its_front_one_would_after_turning_round():
    rover = runpy.run_path(str(Path(__file__).parent.parent / "examples/rover.py"))["Rover"]
    rear = rover(x=1, y=2, heading=0.5).view("rear")
    assert (rear == rover(x=1, y=2, heading=0.5 + math.pi).view("front")).all()
    assert (rear != rover(x=1, y=2, heading=0.5).view("front")).any()


def test_the_rover_drives_and_stops_when_its_commands_do(address):
    script = Path(__file__).parent.parent / "examples/rover.py"
    neutral, forward = (
        json.dumps({"keys": keys, "buttons": [], "axes": [0] * 6}) for keys in ([], ["ArrowUp"])
    )
    # A busy host may cause a long stop, after which only a driver who has let go is obeyed.
    states = itertools.cycle([neutral] + [forward] * 20)
    with (
        subprocess.Popen([sys.executable, script, "--listen", address]) as rover,
        nowcam.Receiver(address) as camera,
    ):

        def told(channel):
            while (message := camera.message(PATIENCE_S)).channel != channel:
                pass
            return json.loads(message.data)

        def distance():
            return told("pose")["y"]

        try:
            assert camera.frame(PATIENCE_S).width == 640
            assert camera.frame(PATIENCE_S, camera="rear").width == 640
            assert told("status") == {"speed": "0.0 m/s"}
            repeat_until(lambda: camera.send("input", next(states)), lambda: distance() > 1)
            repeat_until(lambda: None, lambda: distance() == distance())
        finally:
            rover.terminate()


def test_a_reliable_channel_waits_for_its_peer_pushes_back_and_tells_of_a_loss(address):
    with pytest.raises(nowcam.InvalidArgument, match="data_mode cannot change the channel input"):
        nowcam.Receiver(address, data_mode={"input": "reliable"})
    large = bytes(range(250)) * 1000
    with nowcam.Receiver(address, data_mode={"map": "reliable", "mav": "all"}) as camera:
        camera.send("map", large)
        assert not camera.flush(0)
        with nowcam.Sender(listen=address) as out:
            assert camera.flush(PATIENCE_S)
            assert out.message(PATIENCE_S).data == large
            assert repeat_until(lambda: camera.send("mav", "hi"), lambda: out.message(0.05))
            camera.send("map", bytes(16 << 20))
            with pytest.raises(nowcam.ChannelFull, match="wait and send again"):
                camera.send("map", b"", timeout=0.01)
        with pytest.raises(nowcam.Undelivered, match="connection ended"):
            camera.flush(PATIENCE_S)
