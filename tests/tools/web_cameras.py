#!/usr/bin/python3
"""Uses several cameras, telemetry and the script module in headless Chromium, with real clicks, taps and
keys. The argument names a scenario, which asserts what must hold, and prints what it has measured.
"""

import asyncio
import json
import os
import signal
import socket
import threading
import time
from pathlib import Path

from web_stage import (
    DETOUR,
    TO_ROBOT,
    Network,
    Robot,
    click,
    local_link,
    mouse,
    place_of,
    play,
    pressed,
    says,
    start,
    start_browser,
    stop,
    visit,
)

from browser import await_port
from programs import report, shell

# The rear camera is red. The arm's is blue, and comes by a pipe, so that it can stall.
CAMERAS = "--camera front=test --camera rear=rear.y4m --camera arm=- --loop --size 320x180 --fps 15"
TINTED = "-f lavfi -i testsrc2=320x180:15,drawbox=t=fill:c=%s@0.7 -pix_fmt yuv420p -f yuv4mpegpipe"
# Names the camera in each video element by its pixels, the largest first and then in reading order.
SEEN = """window.seen = () => [...document.querySelectorAll("video")]
  .map(video => ({ video, box: video.getBoundingClientRect() }))
  .filter(({ box }) => box.width > 0)
  .sort(({ box: a }, { box: b }) => Math.round((b.width - a.width) / 9) || a.y - b.y || a.x - b.x)
  .map(({ video }) => {
    const canvas = new OffscreenCanvas(1, 1).getContext("2d");
    canvas.drawImage(video, 0, 0, 1, 1);
    const [red, green, blue, alpha] = canvas.getImageData(0, 0, 1, 1).data;
    return !alpha ? "none" : red > 2 * green && red > 2 * blue ? "rear" : blue > 2 * green && blue > 2 * red ? "arm" : "front";
  }).join(" ");
"""
# The parts of the screen that overlap, or that reach beyond its edge.
CLASHES = """(() => {
  const parts = [...document.querySelectorAll(".camera:not(.first), nav button, #stick, header > :not(ul), header li")]
    .map(it => ({ name: it.id || it.dataset.name || it.tagName, box: it.getBoundingClientRect() })).filter(it => it.box.width > 0);
  const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.x, b.x) > 1 && Math.min(a.bottom, b.bottom) - Math.max(a.y, b.y) > 1;
  return parts.flatMap(({ name, box }, at) => [
    ...(box.x < 0 || box.y < 0 || box.right > innerWidth || box.bottom > innerHeight ? [name] : []),
    ...parts.slice(0, at).filter(it => meet(it.box, box)).map(it => `${it.name} and ${name}`),
  ]);
})()"""
FORWARD = [0, -1, 0, 0, 0, 0]


class Program:
    """A program on the robot, at a channel's port. It sends `repeated` ten times a second."""

    def __init__(self, port, repeated=None):
        self.repeated, self.address = repeated, ("127.0.0.1", port)
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.settimeout(60)
        threading.Thread(target=self.repeat, daemon=True).start()

    def repeat(self):
        while True:
            if message := self.repeated:
                self.send(message.encode())
            time.sleep(0.1)

    def send(self, message):
        self.socket.sendto(message, self.address)


def start_rover(run, flags):
    """Returns the sender, and the program behind its arm's camera."""
    if not (run.folder / "arm").exists():
        os.mkfifo(run.folder / "arm")
        shell(f"ffmpeg -v error -t 1 {TINTED % 'red'} {run.folder}/rear.y4m")
    arm = run.start(f"ffmpeg -re {TINTED % 'blue'} -y arm")
    flags += f" --audio none --web 8080 --name rover {TO_ROBOT} --data-port status=9001"
    flags += " --drive-limit 1500"
    return start(run, sender=f"sh -c 'exec nowcam-sender {CAMERAS} {flags} < arm'"), arm


async def press(tab, code, key, kinds=("keyDown", "keyUp"), **more):
    for kind in kinds:
        await tab.call("Input.dispatchKeyEvent", type=kind, code=code, key=key, **more)


async def shows(tab, cameras):
    await tab.until(f"seen() == '{cameras}'")


async def tile_says(tab, camera, text):
    await tab.until(f"document.querySelector('[data-name={camera}]').innerText.includes('{text}')")


async def all_are_live(tab):
    await tab.until("notice.hidden && !/LIVE|Paused|lost|No picture/.test(cameras.innerText)")


async def turn_drive_on(tab, text="Driving"):
    """Presses again, as a driver would, if a busy machine has made the page drop the press."""
    while not await pressed(tab, "drive"):
        await click(tab, "#drive")
    await says(tab, text)


async def on_a_desktop(tab, status, network):
    await shows(tab, "front rear arm")
    await all_are_live(tab)
    await says(tab, "battery 78 %\nspeed 1.2", "tiles")
    await click(tab, "[data-name=arm]")
    await shows(tab, "arm rear front")
    await tab.until("told.order == '2,1,0' && camera.innerText == 'arm'")
    await press(tab, "KeyC", "c")
    await shows(tab, "front rear arm")
    await press(tab, "Digit2", "2")
    await shows(tab, "rear front arm")
    await press(tab, "KeyG", "g")
    await shows(tab, "front rear arm")
    await tab.until("grid.ariaPressed == 'true'")
    await says(tab, "rear", "grid")
    await click(tab, "[data-name=front]")
    await tab.until("grid.ariaPressed == 'false' && told.order == '0,1,2'")

    markup = {"<b>x</b>": "<img src=x>", "arm": {"at": [1, 2]}, "long": "w" * 200}
    status.repeated = json.dumps(markup | {f"joint{number}": number for number in range(30)})
    await says(tab, '<b>x</b> <img src=x>\narm {"at":[1,2]}')
    await says(tab, "joint12 12\n17 more left out", "long-telemetry")
    assert await tab.run("telemetry.querySelectorAll('*').length") == 17
    status.repeated = "78 %"
    await says(tab, "no JSON object")
    status.repeated, network.kbps = None, 90
    await tab.until("getComputedStyle(telemetry).color != getComputedStyle(camera).color")
    await tile_says(tab, "arm", "Paused")
    await says(tab, "Paused", "paused")
    network.kbps = None
    status.repeated = '{"battery":"77 %","speed":0,"mode":"manual"}'
    await tab.until("getComputedStyle(telemetry).color == getComputedStyle(camera).color")


async def on_a_phone(tab, robot, arm):
    async def touch(kind, *fingers):
        await tab.call("Input.dispatchTouchEvent", type=f"touch{kind}", touchPoints=fingers)

    async def tap(selector, *held):
        finger = await place_of(tab, selector) | {"id": 2}
        await touch("Start", *held, finger)
        await touch("End", finger)

    await tab.call("Emulation.setTouchEmulationEnabled", enabled=True, maxTouchPoints=5)
    await turn_drive_on(tab)
    # Letters steer now, and the function keys take their place.
    await press(tab, "KeyC", "c")
    await press(tab, "F6", "F6")
    await shows(tab, "rear front arm")
    for is_grid in ("true", "false"):
        await press(tab, "F7", "F7")
        await tab.until(f"grid.ariaPressed == '{is_grid}'")
    for name, width, height in (("upright", 320, 568), ("sideways", 568, 320)):
        size = {"deviceScaleFactor": 2, "mobile": True, "width": width, "height": height}
        await tab.call("Emulation.setDeviceMetricsOverride", **size)
        await tab.until(f"innerWidth == {width}")
        await tap("[data-name=arm]")
        await shows(tab, "arm front rear")
        await tap("[data-name=rear]")
        await shows(tab, "rear front arm")
        await all_are_live(tab)
        await says(tab, "Driving", f"phone-{name}")
        assert await tab.run(CLASHES) == [], await tab.run(CLASHES)
        await tap("#grid")
        await shows(tab, "front rear arm")
        await says(tab, "Driving", f"phone-{name}-grid")
        await tap("#grid")
        await shows(tab, "rear front arm")

    # A frozen tile stops nothing, until a second finger makes it the large picture.
    arm.send_signal(signal.SIGSTOP)
    await tab.until(
        "/LIVE: ([2-9]|1[0-9])/.test(document.querySelector('[data-name=arm]').innerText)"
    )
    thumb = await place_of(tab, "#stick") | {"id": 1}
    thumb["y"] -= 60
    while not robot.follows(0.5, axes=FORWARD):
        await touch("Cancel")
        await says(tab, "Driving")
        await touch("Start", thumb)
    await says(tab, "Driving", "phone-frozen-tile")
    await tap("[data-name=arm]", thumb)
    report(stopped_after_swap_s=robot.reaches())
    await says(tab, "the picture is late", "phone-frozen-large")
    robot.stays_still(0.5)
    await touch("End")
    arm.kill()
    await says(tab, "has lost this camera")
    await tap("[data-name=rear]")
    await tile_says(tab, "arm", "Camera lost")


async def tiles(run):
    start_browser(run)
    network, robot, status = Network(), Robot(), Program(9001, '{"battery":"78 %","speed":1.2}')
    (sender, arm), url = start_rover(run, ""), local_link(run)
    told = "{ const parse = JSON.parse; JSON.parse = text => (it => (it.clock && (window.told = it), it))(parse(text)) }"
    tab = await visit(url, first=DETOUR + SEEN + told)
    await on_a_desktop(tab, status, network)
    await on_a_phone(tab, robot, arm)

    # The choice outlives the connection.
    stop(sender)
    await says(tab, "no connection")
    await tab.run("told = null")
    start_rover(run, "")
    await tab.until("told.order == '1,0,2'")
    await all_are_live(tab)
    await shows(tab, "rear front arm")

    await tab.open(url.replace("#", "?camera=arm&camera=<b>back&camera=rear#"))
    await says(tab, "no camera named “<b>back”. The cameras are front, rear, arm.", "unknown")
    await shows(tab, "arm rear")
    await tab.until("told.cameras.map(it => it.state) == 'off,live,live'")


async def dashboard(run):
    start_browser(run)
    examples = Path(__file__).resolve().parents[2] / "web/examples"
    run.start(f"python3 -m http.server -b 127.0.0.1 -d {examples} 8000")
    robot, _ = Robot(), Program(9001, '{"battery":"78 %"}')
    ports = {"log": 9002, "commands": 9003, "latest": 9004, "all": 9005, "reliable": 9006}
    flags = " ".join(f"--data-port {name}={port}" for name, port in ports.items())
    modes = "--data-mode all=all --data-mode reliable=reliable --data-expiry 20000"
    sender, _ = start_rover(run, f"{flags} {modes}")
    programs = {name: Program(port) for name, port in ports.items()}
    await_port(8000)
    tab = await visit("http://127.0.0.1:8000/dashboard.html", first=SEEN)
    await click(tab, "#link")
    await tab.call("Input.insertText", text=local_link(run))
    await click(tab, "#start button")
    await shows(tab, "front rear arm")
    await says(tab, "battery 78 %")
    forward = await place_of(tab, "#forward")
    programs["log"].repeated = "<i>ready"
    await says(tab, "The robot says: <i>ready")
    programs["log"].repeated = None

    # What is typed into a field does not steer. The dashboard's own button does, while the picture is in sight.
    while not await tab.run("robot.driving.isOn"):
        await click(tab, "#drive")
    await says(tab, "Driving", "dashboard")
    await click(tab, "#text")
    await press(tab, "KeyW", "w", ["keyDown"], text="w")
    robot.stays_still(0.3)
    await press(tab, "KeyW", "w", ["keyUp"])
    programs["commands"].send(b"hello")
    await click(tab, "#command button")
    assert programs["commands"].socket.recv(99) == b"w"
    # On a busy machine the robot may stop for so long that it wants a new press.
    while not robot.follows(0.5, axes=FORWARD):
        await mouse(tab, "#forward", "mouseReleased")
        await says(tab, "Driving")
        await mouse(tab, "#forward", "mousePressed")
    await tab.run("videos.style.visibility = 'hidden'")
    await says(tab, "the picture is out of sight")
    robot.reaches()
    await mouse(tab, "#forward", "mouseReleased")

    # Each mode carries a message of many packets to the robot and back, and the 100 small ones behind it.
    large = bytes(at % 251 for at in range(60000))
    for mode, count in (("latest", 0), ("all", 100), ("reliable", 100)):
        program, messages = programs[mode], [large] + [b"%d" % it for it in range(count)]
        await tab.run(f"""window.got = []; robot.listen("{mode}", ({{ bytes }}) => {{
          got.push(bytes); robot.send("{mode}", bytes, {{ mode: "{mode}", expiry: 20000 }}) }})""")
        began = time.monotonic()
        for message in messages:
            program.send(message)
            await asyncio.sleep(0.002)
        echoes = [program.socket.recv(65536) for _ in messages]
        assert echoes == messages or mode == "all" and sorted(echoes) == sorted(messages)
        await tab.until(f"got.length == {len(messages)} && robot.queued('{mode}') == 0")
        report(mode=mode, there_and_back_s=round(time.monotonic() - began, 2))

    await tab.run("robot.send('horn', 'toot', { expiry: 20000 })")
    await says(tab, "--data-to horn=HOST:PORT")
    await tab.run("robot.send('reliable', new Uint8Array(100000))")
    await says(tab, "Send smaller ones")
    mistakes = """[() => robot.send("input", ""), () => robot.send("a b", ""), () => robot.swap("back"),
      () => robot.send("all", "", { mode: "latest" }), () => robot.send("all", new Uint8Array(60001)),
      () => robot.steer({ axes: [NaN] })].map(it => { try { it() } catch (error) { return error.name } })"""
    assert await tab.run(mistakes) == ["RangeError"] * 6

    # An element without a name follows the first camera.
    await tab.run("""videos.replaceChildren(document.createElement("video")); videos.style.visibility = "";
      robot.attach(videos.firstChild); robot.choose(["arm"])""")
    await shows(tab, "arm")
    await tab.until(
        "robot.cameras.map(it => it.state + ' ' + it.isStale) == 'off true,off true,live false'"
    )
    sender.send_signal(signal.SIGSTOP)
    await tab.run("robot.send('reliable', 'lost'); robot.close()")
    sender.send_signal(signal.SIGCONT)
    await says(tab, "the last 1 may not have arrived")
    await tab.until("notice.textContent")
    assert await place_of(tab, "#forward") == forward, "a notice moves a button that steers"


play(globals())
