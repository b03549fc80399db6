"""Snapshots, controls, and turning a camera."""

import io
import time

import nowcam
import numpy as np
import pytest
from PIL import Image
from test_messages import PATIENCE_S, repeat_until


def test_a_snapshot_is_the_pushed_picture_at_its_own_size_and_time(address):
    picture = np.tile(np.arange(16, 216, dtype=np.uint8), (120, 1))
    with (
        nowcam.Sender(listen=address, size=(80, 48), rotate=180) as out,
        nowcam.Receiver(address) as camera,
    ):
        frame = repeat_until(lambda: out.push(picture, "gray"), lambda: camera.frame(0.05))
        assert (frame.width, frame.height) == (80, 48)
        for kind in ("jpeg", "png"):
            snapshot = camera.snapshot(PATIENCE_S, format=kind)
            image = Image.open(io.BytesIO(snapshot.data))
            assert image.format == kind.upper() and snapshot.camera == "main"
            assert abs(np.asarray(image.convert("L"), int) - picture[:, ::-1]).max() <= 3
            assert frame.robot_time <= snapshot.robot_time < time.monotonic()
            assert abs(snapshot.wall_time - time.time()) < PATIENCE_S
        assert camera.controls(PATIENCE_S) == {}
        with pytest.raises(nowcam.Error, match="has no controls") as refusal:
            camera.set_controls({"gain": 2}, PATIENCE_S)
        assert refusal.value.cause == "refused"


def test_a_request_waits_for_a_sender_until_its_timeout_or_the_end(address):
    with nowcam.Receiver(address) as camera:
        assert all(camera.snapshot(0) is None for _ in range(100))
    with pytest.raises(nowcam.Stopped):
        camera.controls()
