"""Errors, threads, Ctrl-C and types."""

import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time

import nowcam
import numpy as np
import pytest
from nowcam._settings import ReceiverSettings, SenderSettings


def test_failures_have_a_cause_to_match_on(address):
    with nowcam.Sender(listen=address):
        for start, cause, words in [
            (lambda: nowcam.Sender(listen=address), "port_in_use", "another port"),
            (lambda: nowcam.Sender(video="/dev/video99"), "device_not_found", "/dev/video99"),
            (lambda: nowcam.Receiver(address, key_file="none"), "key_file_missing", "copy"),
            (lambda: nowcam.Sender(max_bitrate="fast"), "invalid_config", "max_bitrate"),
            (lambda: nowcam.Receiver(address, mtu=5), "invalid_config", "mtu must be"),
        ]:
            with pytest.raises(nowcam.Error, match=words) as raised:
                start()
            assert raised.value.cause == cause
    with pytest.raises(TypeError, match="max_bitrate"):
        nowcam.Sender(bitrate=1)


def test_bad_input_is_a_value_error_and_the_sender_goes_on(address):
    good = np.zeros((48, 64, 3), np.uint8)
    with nowcam.Sender(listen=address) as out:
        for push, words in [
            (lambda: out.push(good.astype(float)), "uint8"),
            (lambda: out.push(None), "uint8"),
            (lambda: out.push(good[..., 0]), "height, width, 3"),
            (lambda: out.push(good[:8]), "16 to 4096"),
            (lambda: out.push(good, "i420"), "1.5"),
            (lambda: out.push(good, "hsv"), "nv12"),
            (lambda: out.push(good, captured=time.time()), "monotonic"),
            (lambda: out.push_sound(np.zeros(480)), "pushed"),
        ]:
            with pytest.raises(ValueError, match=words):
                push()
        out.push(good)


def test_other_threads_run_during_a_wait_and_close_ends_it(address, caplog):
    camera, frames = nowcam.Receiver(address), []
    watcher = threading.Thread(target=lambda: frames.extend(camera), daemon=True)
    watcher.start()
    end = time.monotonic() + 60
    while "no answer from" not in caplog.text:
        assert time.monotonic() < end
        time.sleep(0.05)
    assert camera.frame(0.01) is None
    camera.close()
    watcher.join(60)
    assert not watcher.is_alive() and not frames


@pytest.mark.parametrize(
    "wait", ["list(nowcam.Receiver('{}'))", "nowcam.Sender(listen='{}', video='fifo')"]
)
def test_ctrl_c_ends_a_wait(address, wait):
    os.mkfifo("fifo")
    script = f"import logging, nowcam; logging.basicConfig(level='INFO'); {wait.format(address)}"
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE, text=True) as it:
        try:
            assert re.search("dialling|opening", it.stderr.readline())
            it.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in it.communicate(timeout=60)[1]
        finally:
            it.kill()


@pytest.mark.parametrize("ending", ["out.close(); sys.exit()", "sys.exit()"])
def test_a_forked_child_ends_and_leaves_its_parents_sender_running(address, ending):
    script = f"""
import os, sys, nowcam
out = nowcam.Sender(listen="{address}")
if os.fork() == 0:
    import signal; signal.alarm(30)
    {ending}
assert os.wait()[1] == 0
assert nowcam.Receiver("{address}").event(30).kind == "connected"
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=90)


def test_the_stubs_match_the_native_module():
    subprocess.run([sys.executable, "-m", "mypy.stubtest", "nowcam._native"], check=True)


@pytest.mark.skipif(not shutil.which("nowcam-sender"), reason="needs the programs on the path")
@pytest.mark.parametrize(
    "program, settings", [("nowcam-sender", SenderSettings), ("nowcam-receiver", ReceiverSettings)]
)
def test_every_flag_is_a_keyword(program, settings):
    text = subprocess.check_output([program, "--help"], text=True)
    flags = {name.replace("-", "_") for name in re.findall(r"(?m)^ {6}--([a-z-]+)", text)}
    commands = {"list_devices", "new_key", "allow", "web_link", "snapshot"}
    of_the_window = {"window", "no_window", "drive", "glass_test"}
    assert flags - commands - of_the_window == settings.__optional_keys__
