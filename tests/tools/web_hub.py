#!/usr/bin/python3
"""Uses a hub from a headless browser, with its robots behind a masquerading NAT. The argument names a
scenario, which asserts what must hold, and prints what it has measured.
"""

import asyncio
import json
import shlex
import socket
import ssl
import sys
import time
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path

from web_stage import (
    DETOUR,
    NEUTRAL,
    PLAYS,
    TO_ROBOT,
    Network,
    Robot,
    local_link,
    play,
    says,
    start,
    start_browser,
    stop,
    turn_drive_on,
    visit,
)

from browser import await_port
from networks import behind_nats, latest
from programs import report, shell, until

ROOT = Path(__file__).resolve().parents[2]
HUB = "nowcam-hub --key-file hub.key"
SOURCES = "--video test --audio test --size 320x180"
FRONT = "http://localhost:8080/"
MARKUP = "<img src=x onerror=alert(1)>"
TELEMETRY = f"""import socket, time
while True:
    socket.socket(type=socket.SOCK_DGRAM).sendto(b'{{"note": "{MARKUP}"}}', ("127.0.0.1", 9001))
    time.sleep(0.2)"""


def output(run, line):
    program = run.start(line, pipe=True)
    printed = program.stdout.read().decode().strip()
    assert program.wait() == 0, line
    return printed


def command(run, flags):
    return output(run, f"{HUB} {flags}")


def start_hub(run, flags=""):
    hub = run.start(f"{HUB} --web-url {FRONT} --stats hub.json {flags}", log="hub.log")
    until(lambda: "serving browsers" in (run.folder / "hub.log").read_text())
    return hub


def add_robot(run, name, file):
    """Returns the flags with which it dials the hub."""
    command(run, f"--new-key {shlex.quote(name)} --allow drive,talk")
    (run.folder / file).touch(0o600)
    (run.folder / file).write_text((run.folder / "hub.key").read_text().splitlines()[-1])
    return f"10.0.0.1 --key-file {file}"


def robot_stats(run, name):
    return next((it for it in latest(run, "hub.json").get("robots", []) if it["name"] == name), {})


def fetch(url, link="", data=None, context=None):
    """The status and the body."""
    headers = {
        "Authorization": "Bearer " + link.partition("#")[2],
        "Content-Type": "application/sdp",
    }
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    try:
        reply = urllib.request.build_opener(*handlers).open(
            urllib.request.Request(url, data, headers)
        )
    except urllib.error.HTTPError as error:
        return error.code, error.read()
    return reply.status, reply.read()


async def key(tab, kind, **more):
    await tab.call("Input.dispatchMouseEvent", type="mouseMoved", x=600, y=300)
    await tab.call("Input.dispatchKeyEvent", type=kind, code="KeyW", key="w", **more)


async def drives(tab, robot):
    await turn_drive_on(tab)
    await key(tab, "keyDown")
    robot.reaches(keys=["KeyW"])


async def driving(run):
    start_browser(run)
    (field, _), robot = behind_nats(run, "masquerade"), Robot()
    hub = start_hub(run, "--record runs")
    flags = f"{add_robot(run, 'rover-1', 'a.key')} {SOURCES} --data-to input=10.0.0.1:9000"
    field.start(f"nowcam-sender {flags} --speaker none")
    url = command(run, "--web-link rover-1 --for Driver --allow drive,talk --expires 8h")
    tab = await visit(url)
    await tab.until(PLAYS)
    await tab.run("talk.click()")
    await says(tab, "the sender plays no sound")
    await tab.run("talk.click()")
    await drives(tab, robot)
    await says(tab, "Driving", "hub-driving")
    until(lambda: robot_stats(run, "rover-1").get("driver") == "Driver")

    killed = time.monotonic()
    hub.kill()
    robot.reaches()
    stopped_ms = round(
        1000 * (next(at for at, it in robot.states if at > killed and it == NEUTRAL) - killed)
    )
    await says(tab, "NOT LIVE")
    hub.wait()
    restarted, hub = time.monotonic(), start_hub(run)
    await tab.until("notice.hidden")
    report(stopped_ms=stopped_ms, picture_back_s=round(time.monotonic() - restarted, 1))
    for _ in range(20):
        await key(tab, "keyDown", autoRepeat=True)
        robot.stays_still(0.05)
    assert not robot.moves_since(killed + 0.1)
    await key(tab, "keyUp")
    await says(tab, "Driving")
    await key(tab, "keyDown")
    robot.reaches(keys=["KeyW"])

    listed = command(run, "--list-links").splitlines()[1].split()
    assert listed[1:4] == ["Driver", "rover-1", "watch,drive,talk"], listed
    command(run, f"--revoke {listed[0]}")
    report(revoked_s=robot.reaches())
    await says(tab, "This link does not work")
    assert fetch(FRONT + "robots", url)[0] == 401
    stop(hub)
    log = [
        json.loads(it) for it in (run.folder / "hub.key.hub/driving.log").read_text().splitlines()
    ]
    assert [it["event"] for it in log] == ["start", "start", "stop"], log
    assert {(it["person"], it["robot"], it["link"]) for it in log} == {
        ("Driver", "rover-1", listed[0])
    }
    (recording,) = (run.folder / "runs/rover-1").iterdir()
    probe = f"ffprobe -v error -show_entries stream=codec_name -of csv=p=0 {recording}"
    assert output(run, probe).split() == ["h264", "opus"]


async def fleet(run):
    start_browser(run)
    (field, _), robot = behind_nats(run, "masquerade"), Robot()
    start_hub(run, "--metrics 9100")
    one = f"{add_robot(run, 'rover-1', 'a.key')} --audio test --size 320x180 --stats a.json"
    field.start(
        f"nowcam-sender {one} --camera front=test --camera rear=test --name {shlex.quote(MARKUP)}"
    )
    other = f"{add_robot(run, MARKUP, 'b.key')} {SOURCES} --data-port status=9001"
    second = field.start(f"nowcam-sender {other} --data-to input=10.0.0.1:9000")
    field.start(shlex.join([sys.executable, "-c", TELEMETRY]))
    add_robot(run, "spare", "c.key")

    front = await visit(command(run, f"--web-link --for {shlex.quote(MARKUP)}"))
    await front.until("[...document.images].filter(it => it.naturalWidth == 320).length == 2")
    await says(front, "Has not connected yet", "hub-front")
    await says(front, "Good link")
    assert await front.run("document.querySelector('h2').textContent") == MARKUP
    until(
        lambda: (
            robot_stats(run, "rover-1")["cameras_sent"] == 0
            and robot_stats(run, "rover-1")["kbps"] < 20
        )
    )
    await front.run("document.querySelector('a').click()")
    await front.until(PLAYS)
    await says(front, f"note {MARKUP}", "hub-markup")
    await turn_drive_on(front, "this link has no right to drive")
    assert await front.run("document.images.length") == 0

    url = command(run, "--web-link rover-1 --allow drive")
    tab = await visit(url)
    await tab.until(PLAYS)
    await tab.until(
        "[...document.querySelectorAll('video')].filter(it => it.videoWidth).length == 2"
    )
    await turn_drive_on(tab, "--data-to input=HOST:PORT")
    await key(tab, "keyDown")
    robot.stays_still(1)
    assert "img" not in await tab.run("document.body.innerText") and len(robot.states) == 1
    assert [it["name"] for it in json.loads(fetch(FRONT + "robots", url)[1])["robots"]] == [
        "rover-1"
    ]
    offer, query = (ROOT / "tests/tools/offer.sdp").read_bytes(), urllib.parse.quote(MARKUP)
    for name in (query, "spare", "nobody"):
        for path, data in (("still", None), ("whep", None), ("whep", offer)):
            refusal = fetch(f"{FRONT}{path}?robot={name}", url, data)
            assert refusal == (403, b"this link does not open that robot\n"), refusal
    assert fetch(FRONT + "still", url)[1].startswith(b"\xff\xd8")
    assert fetch(FRONT + "still?robot=rover-1")[0] == 401

    field.start(f"nowcam-sender {one} --video test".replace("a.json", "twin.json"), log="twin.log")
    until(lambda: "another robot has our key" in (run.folder / "twin.log").read_text())
    stop(second)
    await says(front, "The robot is offline")
    await front.run("history.back()")
    await says(front, "Offline, last seen")
    assert fetch(FRONT + "healthz")[0] == fetch("http://127.0.0.1:9100/healthz")[0] == 200
    assert b'robot_viewers{robot="rover-1"} 1' in fetch("http://127.0.0.1:9100/metrics")[1]
    assert fetch(FRONT + "metrics")[0] == 404


async def firewall(run):
    start_browser(run)
    shell(
        "nft 'add table inet office; add chain inet office out { type filter hook output priority 0; };"
        " add rule inet office out udp dport 8080 drop'"
    )
    (field, _), robot = behind_nats(run, "masquerade"), Robot()
    certificate(run, "web")
    hub = start_hub(run, "--web-cert web.pem --web-key web.key")
    flags = f"{add_robot(run, 'rover-1', 'a.key')} {SOURCES} --data-to input=10.0.0.1:9000"
    field.start(f"nowcam-sender {flags}")
    until(lambda: robot_stats(run, "rover-1").get("online"))
    url = command(run, "--web-link rover-1 --allow drive")
    for name in ("hub", "sender"):
        tab = await visit(
            url.replace("http://localhost", "https://10.0.0.1") if name == "hub" else url
        )
        report(**{f"first_picture_from_{name}_ms": round(await tab.until(PLAYS))})
        await drives(tab, robot)
        await says(tab, "the stream comes over TCP", f"tcp-{name}")
        await tab.call("Page.close")
        robot.reaches()
        if name == "hub":
            stop(hub)
            start(run, TO_ROBOT)
            url = local_link(run)


async def watchers(run):
    """A released robot, first with its default codec. Then a slow watcher joins its driver."""
    start_browser(run)
    old = output(run, f"{ROOT}/scripts/build-released 2")
    network, robot, _ = Network(), Robot(), start_hub(run)
    flags = f"{add_robot(run, 'rover-1', 'a.key')} {SOURCES} {TO_ROBOT}"
    sender = run.start(f"{old}/nowcam-sender {flags}")
    tab = await visit(command(run, "--web-link rover-1 --allow drive"))
    await says(tab, "--codec h264", "hub-codec")
    stop(sender)
    run.start(f"{old}/nowcam-sender {flags} --codec h264")
    await tab.until("window.peer && notice.hidden")
    await tab.until(PLAYS)
    await drives(tab, robot)
    assert latest(run, "hub.json")["reencodes"] == 0

    network.kbps = 200
    slow = await visit(command(run, "--web-link rover-1"), first=DETOUR)
    await says(slow, "The hub encodes a picture for this viewer", "hub-slow")
    await slow.until(
        '(async () => (await inbound("video")).framesDecoded > 100 && notice.hidden)()'
    )
    assert await tab.run("detour.hidden")


def certificate(run, name):
    shell(f"""cd {run.folder}; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
      -subj /CN=localhost -addext subjectAltName=DNS:localhost -addext basicConstraints=critical,CA:FALSE \
      -keyout {name}.key -out {name}.pem 2>/dev/null""")


async def acme(run):
    certificate(run, "pebble")
    settings = {
        "listenAddress": "127.0.0.1:14000",
        "managementListenAddress": "127.0.0.1:15000",
        "certificate": "pebble.pem",
        "privateKey": "pebble.key",
        "tlsPort": 443,
        "certificateValidityPeriod": 15,
    }
    (run.folder / "pebble.json").write_text(json.dumps({"pebble": settings}))
    run.start("pebble-challtestsrv -defaultIPv6= -http01= -https01= -tlsalpn01=")
    pebble = run.start(
        "env PEBBLE_VA_NOSLEEP=1 PEBBLE_WFE_NONCEREJECT=0 pebble -config pebble.json -dnsserver 127.0.0.1:8053"
    )
    await_port(15000)
    trust = ssl.create_default_context(cafile=run.folder / "pebble.pem")
    root = fetch("https://localhost:15000/roots/0", context=trust)[1].decode()

    def serial():
        try:
            with ssl.create_default_context(cadata=root).wrap_socket(
                socket.create_connection(("127.0.0.1", 443)), server_hostname="hub.example"
            ) as connection:
                return connection.getpeercert()["serialNumber"]
        except OSError:
            return None

    start = f"env SSL_CERT_FILE=pebble.pem {HUB} --domain hub.example --acme-directory https://localhost:14000/dir"
    hub = run.start(start)
    issued_s, first = until(serial), serial()
    renewed_s = until(lambda: serial() not in (None, first))
    assert command(run, "--web-link").startswith("https://hub.example/#")
    # After a restart it serves the stored certificate, with no authority to ask.
    await asyncio.sleep(0.5)
    stop(pebble)
    stop(hub)
    run.start(start)
    until(serial)
    report(issued_s=issued_s, renewed_s=renewed_s)


async def mediamtx(run):
    (run.folder / "mediamtx.yml").write_text("paths:\n  all_others:\n")
    run.start(f"{ROOT}/target/mediamtx/bin/mediamtx mediamtx.yml")
    await_port(8889)
    start_hub(run, "--whip http://10.0.0.1:8889/{robot}/whip")
    for number in (1, 2):
        run.start(f"nowcam-sender {add_robot(run, f'rover-{number}', f'{number}.key')} {SOURCES}")
    for number in (1, 2):
        play_some = f"timeout 20 ffmpeg -v error -rtsp_transport tcp -i rtsp://10.0.0.1:8554/rover-{number} -frames:v 30 -map 0:v -map 0:a -f null -"
        until(lambda it=play_some: run.start(it).wait() == 0)
    assert latest(run, "hub.json")["reencodes"] == 0


if __name__ == "__main__":
    play({it.__name__: it for it in (driving, fleet, firewall, watchers, acme, mediamtx)})
