#!/usr/bin/python3
"""Uses the browser viewer in headless browsers. The argument names a scenario, which asserts what must
hold, and prints what it has measured.
"""

import asyncio
import http.server
import json
import os
import shlex
import signal
import threading
import time
import urllib.request
from pathlib import Path

import websockets.client
from web_stage import (
    DETOUR,
    PLAYS,
    SPY,
    TO_ROBOT,
    Network,
    Robot,
    link,
    local_link,
    play,
    pressed,
    says,
    start,
    start_browser,
    stop,
    turn_drive_on,
    viewers,
    visit,
)

from browser import COMMAND, await_port
from programs import memory_mb, report, shell, until

# A WHEP player that is not our page.
PLAYER = """(async () => {
  const peer = new RTCPeerConnection();
  for (const kind of ["video", "audio"]) peer.addTransceiver(kind, { direction: "recvonly" });
  await peer.setLocalDescription();
  const headers = { "Content-Type": "application/sdp", Authorization: "Bearer %s" };
  const reply = await fetch("%s", { method: "POST", headers, body: peer.localDescription.sdp });
  if (!reply.ok) return peer.close();
  await peer.setRemoteDescription({ type: "answer", sdp: await reply.text() });
  for (;;) {
    const streams = [...(await peer.getStats()).values()].filter(it => it.type == "inbound-rtp");
    if (streams.some(it => it.framesDecoded >= %d) && streams.some(it => it.kind == "audio")) break;
    await new Promise(done => setTimeout(done, 10));
  }
  peer.close();
  return true;
})()"""
NOTICE_CLEARS_PICTURE = """notice.getBoundingClientRect().bottom
  <= (innerHeight - innerWidth * video.videoHeight / video.videoWidth) / 2"""
# Counts what a screen reader is told while the age on the screen changes five times.
SPOKEN_CHANGES = """new Promise(done => {
  let [spoken, shown] = [0, 0];
  const watch = (node, seen) => new MutationObserver(seen).observe(node, { subtree: true, childList: true, characterData: true });
  document.querySelectorAll("[role=status]").forEach(it => watch(it, () => spoken++));
  watch(headline, () => ++shown == 5 && done(spoken));
})"""


async def watching(run):
    start_browser(run)
    sender, url = start(run, "--max-viewers 2 --name <b>rover"), link(run)
    assert url.startswith("http://10.0.0.1:8080/#") and "." not in url.partition("#")[2]
    for wrong in ("", "#" + "A" * 22):
        await says(
            await visit("http://10.0.0.1:8080/" + wrong, phone=True),
            "This link does not work",
            "wrong",
        )
    tab = await visit(url.replace("10.0.0.1", "localhost"))
    report(first_picture_ms=round(await tab.until(PLAYS)))
    await tab.run("document.getElementById('show-figures').click()")
    await says(tab, "320x180", "desktop")
    assert await tab.run("document.title") == "<b>rover – nowcam"
    await says(tab, "<b>rover")
    assert await pressed(tab, "sound") and not await pressed(tab, "full-screen")
    await tab.run("document.getElementById('full-screen').click()")
    await tab.until("document.getElementById('full-screen').ariaPressed == 'true'")
    assert await tab.run(
        "performance.getEntriesByType('resource').every(it => it.name.startsWith(origin))"
    )

    native = run.start("nowcam-receiver localhost --no-window --mute")
    until(lambda: len(viewers(run)) == 2)
    waiting = await visit(url, phone=True)
    await says(waiting, "The sender is full", "full")
    native.terminate()
    await waiting.until(PLAYS)

    sender.kill()
    await says(tab, "The sender cannot be reached")
    await says(tab, "NOT LIVE", "stale")
    await says(waiting, "The sender cannot be reached", "stale-phone")
    assert await waiting.run(NOTICE_CLEARS_PICTURE)
    assert not await pressed(waiting, "sound")
    assert await waiting.run(SPOKEN_CHANGES) == 0
    sender.wait()
    start(run, "--name <b>rover")
    await tab.until("notice.hidden")
    (run.folder / "nowcam/key").write_text("77" * 32)
    await says(tab, "This link does not work")
    assert await tab.run("video.srcObject === null"), "the last picture is taken down"
    until(lambda: not viewers(run))


class Proxy(http.server.BaseHTTPRequestHandler):
    """A proxy whose sender is away."""

    status = 502

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_error(self.status)

    def log_message(self, *_):
        pass


async def troubles(run):
    start_browser(run)
    # The camera is a pipe, so that it can stall.
    os.mkfifo(run.folder / "camera")
    camera = run.start(
        "ffmpeg -re -f lavfi -i testsrc2=320x180 -pix_fmt yuv420p -f yuv4mpegpipe -y camera"
    )
    piped = "sh -c 'exec nowcam-sender --video - --audio none --web 8080 --name rover < camera'"
    sender, url = start(run, sender=piped), local_link(run)
    old = await visit(url, first="delete HTMLVideoElement.prototype.requestVideoFrameCallback")
    await says(old, "It is too old")
    await old.call("Page.close")

    tab = await visit(url, phone=True)
    await turn_drive_on(tab, "--data-to input=HOST:PORT")
    await tab.run("sound.click()")
    await says(tab, "The sender has no sound")
    assert not await pressed(tab, "sound")
    camera.send_signal(signal.SIGSTOP)
    await says(tab, "camera gives no pictures", "camera")
    camera.send_signal(signal.SIGCONT)
    await tab.until("notice.hidden")

    stop(sender)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 8080), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever).start()
        try:
            for Proxy.status in (502, 503):
                await says(tab, f"A proxy in front of it answers with HTTP status {Proxy.status}")
                assert "<" not in await tab.run("document.body.innerText")
        finally:
            proxy.shutdown()

    sender = start(run, sender="nowcam-sender --video none --audio test --web 8080 --name rover")
    await says(tab, "Sound only")
    assert "NOT LIVE" not in await tab.run("document.body.innerText")
    assert await pressed(tab, "drive")

    stop(sender)
    sender = start(run, f"--name twin {TO_ROBOT}")
    await says(tab, "This is another sender", "stranger")
    assert not await pressed(tab, "drive") and await tab.run("video.paused")
    stop(sender)
    start(run, "--name rover")
    await tab.until("notice.hidden")


async def delays(run):
    start_browser(run)
    network, robot, _ = Network(), Robot(), start(run, TO_ROBOT)
    tab = await visit(local_link(run), first=DETOUR)
    await turn_drive_on(tab)

    async def key(kind):
        await tab.call("Input.dispatchKeyEvent", type=kind, code="KeyW", key="w")

    await tab.call("Input.dispatchMouseEvent", type="mouseMoved", x=600, y=300)
    await key("keyDown")
    robot.reaches(keys=["KeyW"])
    network.to_viewer = 1.5
    await says(tab, "the picture is late", "late")
    robot.reaches()
    await tab.run("window.kept = peer")
    robot.stays_still(int(os.environ.get("NOWCAM_DELAYED_S", "3")))
    shown = await tab.until("/DELAYED by ([\\d.]+) s/.exec(headline.textContent)[1]")
    report(delay_of_1500_ms_shown_s=shown)
    assert float(shown) >= 1.5 and await tab.run("peer === kept")
    network.to_viewer = 0
    await says(tab, "let go of all controls")
    robot.stays_still(0.5)
    await key("keyUp")
    await says(tab, "Driving")
    await key("keyDown")
    robot.reaches(keys=["KeyW"])
    network.to_robot = 0.5
    await says(tab, "after they have expired")

    network.to_robot = network.to_viewer = 0.75
    await tab.call("Page.close")
    tab = await visit(local_link(run), first=DETOUR)
    await tab.until("window.kept = window.peer, !!kept")
    await says(tab, "DELAYED")
    await tab.until("performance.now() > 15000 && !drive.hidden")
    assert await tab.run("peer === kept && kept.connectionState == 'connected'")


async def driving(run):
    start_browser(run)
    robot = Robot()
    certificate = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=robot"
    run.start(f"openssl {certificate} -keyout tls.key -out tls.pem").wait()
    (run.folder / ".asoundrc").write_text(
        'pcm.heard { type file; file "heard.raw"; slave.pcm null }'
    )
    os.environ["HOME"] = str(run.folder)
    tls = "--web-cert tls.pem --web-key tls.key"
    robot_flags = f"{TO_ROBOT} --name rover --speaker alsa:heard --no-echo-cancel"
    sender, url = start(run, f"{tls} {robot_flags}"), link(run, tls)
    tab = await visit(url, phone=True)
    await tab.call("Emulation.setTouchEmulationEnabled", enabled=True, maxTouchPoints=5)
    await turn_drive_on(tab)

    async def finger(number, target, right=0, down=0):
        middle = "(it => [it.x + it.width / 2, it.y + it.height / 2])"
        x, y = await tab.run(f"{middle}({target}.getBoundingClientRect())")
        return {"id": number, "x": x + right, "y": y + down}

    async def touch(kind, *fingers):
        await tab.call("Input.dispatchTouchEvent", type=f"touch{kind}", touchPoints=fingers)

    # A second finger neither moves the stick nor lets it go, and can press a button.
    forward, thumb = [0, -1, 0, 0, 0, 0], await finger(1, "stick", down=-60)
    await touch("Start", thumb)
    robot.reaches(axes=forward)
    began = time.monotonic()
    for other in (await finger(2, "stick", down=60), await finger(2, "talk")):
        await touch("Start", thumb, other)
        await touch("End", other)
    await says(tab, "Microphone live", "phone")
    robot.reaches(axes=forward)
    # The phone is turned under the finger.
    turned = {"deviceScaleFactor": 1, "mobile": True, "width": 568, "height": 320}
    await tab.call("Emulation.setDeviceMetricsOverride", **turned)
    await touch("Move", thumb | {"y": thumb["y"] + 3})
    robot.reaches()
    assert all(state["axes"] == forward for state in robot.moves_since(began))
    await touch("End")
    await says(tab, "Driving", "turned")

    heard = run.folder / "heard.raw"
    until(lambda: heard.exists() and len(set(heard.read_bytes())) > 100)
    await tab.run("peer.getSenders().find(it => it.track).track.stop()")
    await says(tab, "The microphone has stopped")
    assert not await pressed(tab, "talk")

    # A gamepad that is pushed when Drive is turned on must be let go first.
    buttons = "Array.from({ length: 17 }, (_, n) => ({ pressed: push && n == 0, value: push * (n == 7) }))"
    pad = f"{{ id: 'Odd', mapping, axes: [0, 0, 0, -push], buttons: {buttons} }}"
    await tab.run(
        f"drive.click(); push = 1; mapping = 'standard'; navigator.getGamepads = () => [null, {pad}]"
    )
    await turn_drive_on(tab, "let go of the gamepad")
    robot.stays_still(0.3)
    await tab.run("push = 0")
    await says(tab, "Driving")
    await tab.run("push = 1")
    robot.reaches(buttons=["a"], axes=[0, 0, 0, -1, 0, 1])

    second = await visit(url)
    await turn_drive_on(second, "riving")  # The robot has answered, in one way or the other.
    await second.call("Input.dispatchMouseEvent", type="mouseMoved", x=600, y=300)
    await second.call("Input.dispatchKeyEvent", type="keyDown", code="KeyW", key="w")
    await second.until("document.body.innerText.includes('another viewer is driving')")
    await second.call("Page.close")
    await tab.run("mapping = ''")
    await says(tab, "does not know the gamepad “Odd”")
    robot.reaches()
    await says(tab, "Driving")
    await tab.run("mapping = 'standard'")
    robot.reaches(buttons=["a"], axes=[0, 0, 0, -1, 0, 1])
    await tab.run("channel.send = () => {}")
    robot.reaches()
    await says(tab, "the robot does not answer")
    await tab.call("Page.close")

    # Neither a watching token, nor a driving one that has crossed the network in the clear, drives,
    # not even from a page that is told that it may.
    secure = "Object.defineProperty(window, 'isSecureContext', { value: true });"
    for flags, address, reason in (
        (tls, url.rpartition(".")[0], "this link only watches"),
        ("", url.replace("https", "http"), "plain HTTP only watches"),
    ):
        stop(sender)
        sender = start(run, f"{flags} {robot_flags}")
        tab = await visit(address, first=secure)
        await turn_drive_on(tab, reason)
        await tab.run(
            "{ const parse = JSON.parse; JSON.parse = text => ({ ...parse(text), drive: 'ok' }) }"
        )
        until(lambda: run.stats("sender.json"))
        until(lambda: run.stats("sender.json")[-1]["channels"].get("input", {}).get("refused"))
        assert run.stats("sender.json")[-1]["channels"]["input"]["delivered"] == 0
        await tab.call("Page.close")
    key = run.folder / "nowcam/key"
    key.write_text(key.read_text().replace("+drive", ""))
    await turn_drive_on(await visit(local_link(run)), "Add +drive to line 1")


async def crowd(run):
    start_browser(run)
    sender, url = start(run), link(run)
    run.start("nowcam-receiver localhost --no-window --mute")
    other = run.start(f"setsid {COMMAND} --user-data-dir=other {shlex.quote(url)}")
    tabs = [await visit(url) for _ in range(2)]
    until(lambda: sum(viewer["fps"] > 5 for viewer in viewers(run)) == 4)
    for tab in tabs:
        await tab.until(PLAYS)
        await tab.call("Page.close")
    closed_s = until(lambda: len(viewers(run)) == 2)
    os.killpg(other.pid, signal.SIGKILL)
    report(closed_tab_s=closed_s, killed_browser_s=until(lambda: len(viewers(run)) == 1))

    tab, memory = await visit("http://localhost:8080/"), []
    await says(tab, "This link does not work")
    visits = int(os.environ.get("NOWCAM_VISITS", "40"))
    for _ in range(visits):
        await tab.until(PLAYER % (url.partition("#")[2], "/whep", 1))
        memory.append(memory_mb(sender.pid))
    report(visits=visits, memory_mb=memory[visits // 10 - 1 :: visits // 10])
    assert min(memory[-visits // 4 :]) < max(memory[: visits // 2]) + 3


async def mediamtx(run):
    start_browser(run)
    others = "".join(f"{name}: false\n" for name in ("rtsp", "rtmp", "hls", "srt"))
    users = "[{user: robot, pass: secret, permissions: [{action: publish}]}, {user: any, permissions: [{action: read}, {action: api}]}]"
    settings = f"{others}api: true\nauthInternalUsers: {users}\npaths: {{cam: }}\n"
    (run.folder / "mediamtx.yml").write_text(settings)
    (run.folder / "token").write_text("robot:secret\r\n")
    command = f"{Path(__file__).resolve().parents[2]}/target/mediamtx/bin/mediamtx"
    sender = start(run, "--whip http://localhost:8889/cam/whip --whip-token-file token")
    tab = await visit("http://localhost:8080/")
    await tab.call("Page.setBypassCSP", enabled=True)
    await tab.call("Page.reload")
    for again in (False, True):
        server = run.start(command)
        await_port(8889)
        await tab.until(PLAYER % ("", "http://localhost:8889/cam/whep", 60))
        report(**viewers(run)[0])
        assert viewers(run)[0]["queue_ms"] is not None, "the server's feedback sets the rate"
        if not again:
            server.kill()
            server.wait()

    def publishers():
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        sessions = json.load(opener.open("http://localhost:9997/v3/webrtcsessions/list"))["items"]
        return sum(session["state"] == "publish" for session in sessions)

    assert publishers() == 1
    sender.terminate()
    assert sender.wait() == 0
    until(lambda: publishers() == 0)


async def firefox(run):
    start(run)
    profile = run.folder / "firefox"
    profile.mkdir()
    # Firefox offers H.264 only once it has downloaded the OpenH264 plugin, which it cannot do here. This
    # empty plugin makes it offer H.264, and it then decodes with the system's FFmpeg.
    plugin = run.folder / "gmp-gmpopenh264/system-installed"
    plugin.mkdir(parents=True)
    about = "Name: gmpopenh264\nDescription: empty\nVersion: 2.6.0\n"
    (plugin / "gmpopenh264.info").write_text(
        about + "APIs: encode-video[h264], decode-video[h264]\n"
    )
    shell(f"cc -shared -x c /dev/null -o {plugin}/libgmpopenh264.so")
    os.environ["MOZ_GMP_PATH"] = str(plugin)
    preferences = ("media.navigator.mediadatadecoder_h264_enabled", "media.gmp-gmpopenh264.enabled")
    (profile / "user.js").write_text("".join(f'user_pref("{it}", true);\n' for it in preferences))
    os.environ["HOME"] = str(run.folder)
    run.start(
        f"firefox-esr --headless --no-remote --profile {profile} --remote-debugging-port 9333"
    )
    await_port(9333)
    async with websockets.client.connect("ws://127.0.0.1:9333/session") as bidi:

        async def call(method, **params):
            await bidi.send(json.dumps({"id": 1, "method": method, "params": params}))
            return json.loads(await bidi.recv())["result"]

        await call("session.new", capabilities={})
        tab = {"context": (await call("browsingContext.create", type="tab"))["context"]}
        await call("script.addPreloadScript", functionDeclaration=f"() => {{ {SPY} }}")
        await call("browsingContext.navigate", url=link(run), wait="complete", **tab)
        script = """(async () => `${(await inbound("video"))?.framesDecoded > 60 && notice.hidden
          && (await inbound("audio"))?.packetsReceived > 100} ${document.body.innerText}`)()"""
        for _ in range(150):
            seen = await call("script.evaluate", expression=script, awaitPromise=True, target=tab)
            if seen.get("result", {}).get("value", "").startswith("true"):
                return report(**viewers(run)[0])
            await asyncio.sleep(0.2)
        raise AssertionError(seen)


play(globals())
