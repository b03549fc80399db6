"""Pictures and sound through both ends."""

import socket
import subprocess
import time

import nowcam
import numpy as np
import pytest

PATIENCE_S = 60


def exchange(out, camera, /, *arguments, **keywords):
    """Pushes a picture until it comes out."""
    end = time.monotonic() + PATIENCE_S
    while time.monotonic() < end:
        out.push(*arguments, **keywords)
        if frame := camera.frame(0.03):
            return frame
    raise TimeoutError


@pytest.mark.parametrize("codec", ["mpeg4", "h264"])
@pytest.mark.parametrize("order", ["bgr", "rgb"])
def test_a_cropped_view_keeps_its_colours_and_sides(address, codec, order):
    whole = np.zeros((800, 1400, 3), np.uint8)
    whole[:, :700], whole[:, 700:] = (200, 100, 30), (0, 191, 0)
    with nowcam.Sender(listen=address, codec=codec) as out, nowcam.Receiver(address) as camera:
        frame = exchange(out, camera, whole[40:760, 60:1340], order)
    same, swapped = (frame.bgr(), frame.rgb()) if order == "bgr" else (frame.rgb(), frame.bgr())
    assert (same.shape, same.dtype, same.flags.writeable) == ((720, 1280, 3), np.uint8, True)
    assert np.allclose(same[360, [100, 1100]], [(200, 100, 30), (0, 191, 0)], atol=6)
    assert np.array_equal(swapped, same[..., ::-1])
    assert (frame.width, frame.height, frame.damaged) == (1280, 720, False)


@pytest.mark.parametrize("layout", ["i420", "nv12"])
@pytest.mark.parametrize("matrix, green", [("bt601", (112, 72, 58)), ("bt709", (133, 63, 52))])
def test_yuv_is_converted_with_its_own_matrix(address, layout, matrix, green):
    luma, quarter = [green[0]] * 64 * 48, 32 * 24
    chroma = np.repeat(green[1:], quarter) if layout == "i420" else np.tile(green[1:], quarter)
    yuv = np.concatenate([luma, chroma]).astype(np.uint8).reshape(72, 64)
    with nowcam.Sender(listen=address) as out, nowcam.Receiver(address) as camera:
        frame = exchange(out, camera, yuv, layout, matrix=matrix)
    assert frame.matrix == matrix
    assert frame.i420().shape == (72, 64)
    assert np.allclose(frame.rgb(), (0, 191, 0), atol=5)


def test_a_capture_time_reaches_the_receiver(address):
    picture = np.zeros((48, 64, 3), np.uint8)
    with nowcam.Sender(listen=address) as out, nowcam.Receiver(address) as camera:
        assert out.event(PATIENCE_S).kind == "viewer_joined"
        times, frames = [], []
        while len(frames) < 5:
            times.append(time.monotonic() - 2)
            out.push(picture, captured=times[-1])
            frames += filter(None, [camera.frame(0.1)])
    assert frames[-1].age > 1.9
    assert [frame.number for frame in frames] == sorted({frame.number for frame in frames})
    intervals = np.subtract.outer(times, times)
    assert np.abs(intervals - (frames[-1].timestamp - frames[-2].timestamp)).min() < 0.001
    assert frames[-1].captured + frames[-1].age == pytest.approx(time.monotonic(), abs=1)


def test_pushed_sound_comes_out_at_its_pitch_and_level(address):
    tone = (10_000 * np.sin(np.arange(320) * 2 * np.pi * 500 / 16_000)).astype(np.int16)
    with (
        nowcam.Sender(listen=address, video="none", audio="pushed") as out,
        nowcam.Receiver(address) as camera,
    ):
        began, loud = time.monotonic(), []
        for block in range(50 * PATIENCE_S):
            time.sleep(max(0, began + block / 50 - time.monotonic()))
            out.push_sound(np.stack([tone, tone], axis=1), 16_000)
            if (sound := camera.sound(0)) and sound.samples.std() > 0.15:
                loud.append(sound)
            if len(loud) == 50:
                break
    samples = np.concatenate([sound.samples for sound in loud])
    pitch = np.fft.rfftfreq(len(samples), 1 / loud[0].rate)[np.abs(np.fft.rfft(samples)).argmax()]
    assert pitch == pytest.approx(500, abs=10)
    assert samples.std() == pytest.approx(10_000 / 32_768 / 2**0.5, rel=0.2)
    assert began < loud[-1].captured < time.monotonic()


def test_events_stats_and_a_recording(address, tmp_path):
    camera = nowcam.Receiver(address, once=True, record=tmp_path / "seen.mp4")
    with nowcam.Sender(listen=address, video="test", size=(160, 120), max_bitrate=3e5) as out:
        joined = out.event(PATIENCE_S)
        assert (joined.kind, joined.peer.key) == ("viewer_joined", "robot")
        for _ in camera:
            if (camera.stats() or {}).get("fps") and (out.stats() or {}).get("viewers"):
                break
        assert camera.stats()["width"] == 160
        assert out.stats()["viewers"][0]["target_kbps"] <= 300
    sender = nowcam.Peer(1, address, "robot", socket.gethostname())
    assert camera.event(PATIENCE_S) == nowcam.Event("connected", sender)
    assert camera.event(PATIENCE_S).kind == "lost"
    assert all(frame.width == 160 for frame in camera), "the loop ends when the receiver does"
    with pytest.raises(nowcam.Stopped):
        camera.frame()
    probe = "ffprobe -v error -show_entries stream=codec_name,width -of csv=p=0 seen.mp4"
    assert subprocess.check_output(probe.split(), text=True).strip() == "mpeg4,160"


def test_each_camera_has_its_own_pictures_and_size(address):
    grey = np.full((96, 128, 3), 128, np.uint8)
    settings = {"camera": {"front": "test", "rear": "pushed"}, "size": {"front": (64, 48)}}
    with nowcam.Sender(listen=address, **settings) as out, nowcam.Receiver(address) as robot:
        front, rear = robot.frame(PATIENCE_S), None
        for _ in range(PATIENCE_S * 10):
            out.push(grey, camera="rear")
            if rear := robot.frame(0.1, camera="rear"):
                break
        assert [(it.camera, it.width) for it in (front, rear)] == [("front", 64), ("rear", 128)]
        assert robot.cameras == ["front", "rear"]
        robot.choose_cameras("rear", "front")
        assert exchange(out, robot, grey, camera="rear").camera == "rear"
        for mistake in (lambda: out.push(grey, camera="arm"), lambda: robot.frame(1, camera="arm")):
            with pytest.raises(nowcam.InvalidArgument, match="the cameras are front, rear"):
                mistake()
