#!/usr/bin/python3
"""Looks at the delay, takes snapshots and sets a camera's controls, as a user does."""

import asyncio
import os
import shutil
import subprocess

from web_hub import ROOT, add_robot, command, start_hub
from web_stage import (
    DETOUR,
    Network,
    click,
    local_link,
    place_of,
    play,
    says,
    start,
    start_browser,
    stop,
    visit,
)

from programs import report, shell, until

GUEST = """export XDG_CONFIG_HOME=$PWD; trap 'kill $(jobs -p); wait' EXIT
flags='--size 320x180 --fps 5 --audio none --key-file a.key'
./nowcam-sender 10.0.2.2:$1 $flags 2>sender.log &
until [[ -e next$1 ]]; do v4l2-ctl -C gain,gain_automatic,brightness >values.new; mv values.new values; sleep 0.5; done
"""


async def saves_snapshot(run, tab, press):
    folder = run.folder / "downloads"
    await tab.call("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(folder))
    await press
    await says(tab, "Saved main-")
    until(lambda: list(folder.glob("main-*Z.jpg")))
    assert b"camera=main captured=" in next(folder.glob("*.jpg")).read_bytes()


async def stages(run):
    start_browser(run)
    start(run)
    network = Network()
    network.to_viewer = network.to_robot = 0.15
    tab = await visit(local_link(run), first=DETOUR)
    await tab.until("window.first")
    await click(tab, "#show-figures")
    await says(tab, "The network's route takes")
    await tab.until("document.getElementById('delay-line').getAttribute('d').split('L').length > 4")
    await says(tab, "last minute", "stages")
    words, numbers = await tab.run(
        "[[...legend.children].map(it => it.innerText), numbers.innerText]"
    )
    split = {it.rpartition(" ")[0]: int(it.rpartition(" ")[2]) for it in words}
    assert split["network route"] >= 149 and abs(sum(split.values()) - int(numbers.split()[1])) <= 5
    report(**split)
    press = tab.call("Input.dispatchKeyEvent", type="keyDown", code="KeyP", key="p")
    await saves_snapshot(run, tab, press)
    await click(tab, "#show-controls")
    await says(tab, "This camera has no controls")


async def controls(run):
    start_browser(run)
    hub = start_hub(run, "--record run.mcap")
    add_robot(run, "rover", "a.key")
    shutil.copy(shutil.which("nowcam-sender"), run.folder)
    (run.folder / "guest").write_text(GUEST)
    (run.folder / "values").touch()
    machine = (
        f"env NETWORK=yes LIMIT_S=500 {ROOT}/scripts/camera-vm 'bash guest 5004; bash guest 5005'"
    )
    machine = run.start(machine)
    run.callback(machine.wait)
    for port in 5004, 5005:
        run.callback((run.folder / f"next{port}").touch)

    def value(name):
        lines = (run.folder / "values").read_text().splitlines()
        return next((int(it.split()[1]) for it in lines if it.startswith(f"{name}:")), None)

    # The machine may take minutes to start.
    while value("gain") is None and machine.poll() is None:
        shell("sleep 1")
    tab = await visit(command(run, "--web-link rover --allow drive"))
    await tab.until("window.first")
    await click(tab, "#show-controls")
    await says(tab, "gain auto")
    await click(tab, "input[aria-label=gain]", 0.75)
    until(lambda: value("gain_automatic") == 0 and 180 < value("gain") < 210)
    await says(tab, f"gain {value('gain')}", "controls")
    gain = value("gain")
    await tab.run("drive.click(), document.querySelector('input').focus()")
    arrow = {"code": "ArrowUp", "key": "ArrowUp", "windowsVirtualKeyCode": 38}
    for kind in ("keyDown", "keyUp") * 3:
        await tab.call("Input.dispatchKeyEvent", type=kind, **arrow)
    assert await tab.run("document.querySelector('input').valueAsNumber") == gain, "it steers"
    await saves_snapshot(run, tab, click(tab, "#snapshot"))

    watcher = await visit(command(run, "--web-link rover"), phone=True)
    await watcher.until("window.first")
    await click(watcher, "#show-controls")
    await says(watcher, f"gain {value('gain')}", "controls-phone")
    # While someone steers, the hub also refuses a watcher that reads the controls too often.
    await tab.call("Input.dispatchKeyEvent", type="keyDown", **arrow)
    button = await place_of(watcher, "#controls button")
    await click(watcher, "#controls button")
    await says(watcher, "needs the right to drive")
    for across in 0.2, 0.4:
        await click(watcher, "input[aria-label=gain]", across)
    await watcher.until(f"document.querySelector('input').valueAsNumber == {gain}")
    await says(watcher, "needs the right to drive", "controls-refused")
    await asyncio.sleep(0.5)
    assert "try again" not in await watcher.run("document.body.innerText")
    assert await place_of(watcher, "#controls button") == button, "a notice moves the controls"
    assert value("gain_automatic") == 0

    (run.folder / "next5004").touch()
    stop(hub)
    recordings = b"".join(it.read_bytes() for it in run.folder.glob("run-rover-*.mcap"))
    assert recordings.count(b"foxglove.CompressedVideo") and b"@camera" not in recordings
    assert recordings.endswith(b"\x89MCAP0\r\n") and recordings.count(b"\0\0\1") > 10

    display = run.start("Xvfb -displayfd 1 -screen 0 800x600x24 -nolisten tcp", pipe=True)
    on_screen = f"env DISPLAY=:{display.stdout.readline().decode().strip()}"
    run.start(f"{on_screen} nowcam-receiver --listen 5005 --key-file a.key --stats r.json")
    until(lambda: (run.folder / "r.json").exists() and any(it["fps"] for it in run.stats("r.json")))
    place = "search --sync --name nowcam windowsize 800 600 windowmove 0 0 mousemove 9 9"
    shell(f"{on_screen} xdotool {place} sleep 1 key k")
    # The second row is the brightness, and its last button is the plus.
    plus = f"{on_screen} xdotool mousemove 785 75 click 1 sleep 1".split()
    until(lambda: subprocess.call(plus) == 0 and value("brightness") > 128)
    if shots := os.environ.get("NOWCAM_SHOTS"):
        shell(f"{on_screen} xdotool key s sleep 9")
        shell(
            f"{on_screen} sh -c 'ffmpeg -v error -y -f x11grab -i $DISPLAY -frames 1 {shots}/window.png'"
        )


play({it.__name__: it for it in (stages, controls)})
