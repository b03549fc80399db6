"""What the tests of the browser viewer share: a sender, tabs, a robot and a network between them.

With NOWCAM_SHOTS set to a folder, they leave screenshots there.
"""

import asyncio
import base64
import heapq
import itertools
import json
import os
import select
import socket
import sys
import threading
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "scripts/bench"))
from browser import BROWSER, Tab, await_port
from programs import Run, isolate, shell, until

SENDER = "nowcam-sender --video test --audio test --size 320x180 --web 8080 --stats sender.json"
FLAGS = (
    "--use-fake-ui-for-media-stream --use-fake-device-for-media-stream --ignore-certificate-errors"
)
# Keeps the page's connection and data channel, and the time of its first picture.
SPY = """
const create = RTCPeerConnection.prototype.createDataChannel;
RTCPeerConnection.prototype.createDataChannel = function (...all) {
  window.peer = this;
  return (window.channel = create.apply(this, all));
};
addEventListener("DOMContentLoaded", () => video.requestVideoFrameCallback(() => (window.first = performance.now())));
window.inbound = async kind => [...(await peer.getStats()).values()].find(it => it.type == "inbound-rtp" && it.kind == kind);
"""
PLAYS = """(async () => (await inbound("video")).framesDecoded > 30 && !audio.paused && !audio.muted
  && (await inbound("audio")).totalAudioEnergy > 0.001 && window.first)()"""
# Sends the page's media through the `Network`.
DETOUR = """
const describe = RTCPeerConnection.prototype.setRemoteDescription;
RTCPeerConnection.prototype.setRemoteDescription = function ({ type, sdp }) {
  return describe.call(this, { type, sdp: sdp.replaceAll(/ 8080 typ /g, " 7000 typ ") });
};
"""
TO_ROBOT = "--data-to input=127.0.0.1:9000"
NEUTRAL = {"keys": [], "buttons": [], "axes": [0] * 6}


class Robot:
    """Keeps the `input` states that the sender gives out, each with its time."""

    def __init__(self):
        self.states = [(time.monotonic(), NEUTRAL)]
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(("", 9000))
        threading.Thread(target=self.listen, daemon=True).start()

    def listen(self):
        while True:
            state = json.loads(self.socket.recv(2000))
            self.states.append((time.monotonic(), state))

    def reaches(self, **fields):
        """Waits for a state that is neutral but for these fields, and returns the seconds that it took."""
        return until(lambda: self.states[-1][1] == NEUTRAL | fields)

    def follows(self, seconds, **fields):
        end = time.monotonic() + seconds
        while self.states[-1][1] != NEUTRAL | fields:
            if time.monotonic() > end:
                return False
            time.sleep(0.02)
        return True

    def moves_since(self, moment):
        return [state for at, state in self.states if at >= moment and state != NEUTRAL]

    def stays_still(self, seconds):
        began = time.monotonic()
        time.sleep(seconds)
        assert not self.moves_since(began), self.moves_since(began)[0]


class Network:
    """Relays UDP from port 7000 to the sender, with a delay in seconds for each direction.

    `kbps` narrows the way to the viewer, whose queue then has no limit.
    """

    def __init__(self):
        self.to_viewer = self.to_robot = self.free_at = 0
        self.kbps = None
        self.front = socket.socket(type=socket.SOCK_DGRAM)
        self.front.bind(("10.0.0.1", 7000))
        threading.Thread(target=self.relay, daemon=True).start()

    def relay(self):
        backs, viewers, held, order = {}, {}, [], itertools.count()
        while True:
            for ready in select.select([self.front, *viewers], [], [], 0.005)[0]:
                data, source = ready.recvfrom(65536)
                if ready is not self.front:
                    delay, way = self.to_viewer, (self.front, viewers[ready])
                    if kbps := self.kbps:
                        wait = max(0, self.free_at - time.monotonic())
                        delay += wait + len(data) / 125 / kbps
                        self.free_at = time.monotonic() + delay - self.to_viewer
                else:
                    if source not in backs:
                        backs[source] = socket.socket(type=socket.SOCK_DGRAM)
                        viewers[backs[source]] = source
                    delay, way = self.to_robot, (backs[source], ("10.0.0.1", 8080))
                heapq.heappush(held, (time.monotonic() + delay, next(order), data, *way))
            while held and held[0][0] <= time.monotonic():
                _, _, data, out, to = heapq.heappop(held)
                out.sendto(data, to)


def link(run, flags="", sender=SENDER):
    return run.start(f"{sender} --web-link {flags}", pipe=True).stdout.read().decode().split()[0]


def start_browser(run):
    run.start(f"{BROWSER} {FLAGS}")


def start(run, flags="", sender=SENDER):
    sender = run.start(f"{sender} {flags}")
    await_port(8080)
    return sender


def viewers(run):
    lines = run.stats("sender.json")
    return lines[-1]["viewers"] if lines else []


async def visit(url, phone=False, first=""):
    tab = await Tab.new()
    size = {"width": 320, "height": 568} if phone else {"width": 1280, "height": 720}
    await tab.call("Emulation.setDeviceMetricsOverride", deviceScaleFactor=1, mobile=phone, **size)
    await tab.call("Emulation.setFocusEmulationEnabled", enabled=True)
    return await tab.open(url, SPY + first)


async def says(tab, text, shot=None):
    await tab.call("Page.bringToFront")
    await tab.until(f"document.body.innerText.includes({json.dumps(text)})")
    if shot and "NOWCAM_SHOTS" in os.environ:
        picture = (await tab.call("Page.captureScreenshot"))["data"]
        Path(os.environ["NOWCAM_SHOTS"], f"{shot}.png").write_bytes(base64.b64decode(picture))


async def place_of(tab, selector, across=0.5):
    """Waits until an element shows, and returns a point half-way down it."""
    box = f"document.querySelector({json.dumps(selector)}).getBoundingClientRect()"
    return await tab.until(
        f"(it => it.width && {{ x: it.x + it.width * {across}, y: it.y + it.height / 2 }})({box})"
    )


async def mouse(tab, selector, *kinds, across=0.5):
    place = await place_of(tab, selector, across)
    for kind in kinds:
        await tab.call("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **place)


async def click(tab, selector, across=0.5):
    await mouse(tab, selector, "mousePressed", "mouseReleased", across=across)


def local_link(run):
    """The link that has the key's rights."""
    return link(run, sender="nowcam-sender --web 127.0.0.1:8080").replace("127.0.0.1", "localhost")


def stop(program):
    program.terminate()
    program.wait()


async def pressed(tab, button):
    return await tab.run(f"document.getElementById('{button}').ariaPressed") == "true"


async def turn_drive_on(tab, text="Driving"):
    await tab.until("!drive.hidden && window.first && (drive.click(), true)")
    await says(tab, text)


def play(scenarios):
    """Runs the scenario that the argument names, in a network of its own."""
    isolate()
    # Browsers take no loopback address for media. This pair leads nowhere.
    shell("""ip link add near type veth peer name far; ip address add 10.0.0.1/24 dev near
             ip link set near up; ip link set far up; ip route add default dev near""")
    with Run() as run:
        asyncio.run(scenarios[sys.argv[1]](run))
