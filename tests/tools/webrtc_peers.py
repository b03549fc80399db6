#!/usr/bin/python3
"""Tries WHEP and WHIP with other programs, on hosts in network namespaces.

The argument names a scenario, which asserts what must hold.
"""

import asyncio
import json
import sys
import urllib.request
from pathlib import Path

import gi

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT / "scripts/bench"))
from browser import BROWSER, Tab, await_port
from networks import Host, latest
from programs import Run, isolate, report, shell, until

SENDER = "nowcam-sender --video test --audio test --size 320x180 --stats sender.json"
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def token(run):
    command = "nowcam-sender --web 8080 --web-link"
    return run.start(command, pipe=True).stdout.read().decode().strip().partition("#")[2]


def add_address():
    """Most WebRTC stacks take no loopback address for media. This pair leads nowhere."""
    shell("""ip link add near type veth peer name far; ip address add 10.0.0.1/24 dev near
             ip link set near up; ip link set far up; ip route add default dev near""")


def start_mediamtx(run, path):
    others = "".join(f"{name}: false\n" for name in ("rtsp", "rtmp", "hls", "srt"))
    (run.folder / "mediamtx.yml").write_text(f"{others}api: true\npaths: {{cam: {path}}}\n")
    run.start(f"{ROOT}/target/mediamtx/bin/mediamtx")
    await_port(9997)


def await_stream_at_mediamtx():
    def path():
        return json.load(OPENER.open("http://127.0.0.1:9997/v3/paths/get/cam"))

    until(lambda: path()["bytesReceived"] > 50_000)
    assert sorted(path()["tracks"]) == ["H264", "Opus"]


def gstreamer(run):
    for name in ("Gst", "GstSdp", "GstWebRTC"):
        gi.require_version(name, "1.0")
    from gi.repository import Gst, GstSdp, GstWebRTC

    Gst.init(None)
    add_address()
    run.start(f"{SENDER} --size 640x360 --web 8080")
    await_port(8080)
    pipeline = Gst.parse_launch("""webrtcbin name=peer bundle-policy=max-bundle
        rtph264depay name=video ! avdec_h264 ! fakesink name=pictures async=false
        rtpopusdepay name=audio ! opusdec ! fakesink name=sounds async=false""")
    peer, unit_types = pipeline.get_by_name("peer"), set()

    def on_pad(_, pad):
        kind = pad.get_current_caps().get_structure(0).get_string("media")
        pad.link(pipeline.get_by_name(kind).get_static_pad("sink"))

    def on_video_packet(_, info):
        packet = info.get_buffer().extract_dup(0, info.get_buffer().get_size())
        extension_bytes = 4 + 4 * packet[15] if packet[0] & 0x10 else 0
        unit_types.add(packet[12 + extension_bytes] & 0x1F)
        return Gst.PadProbeReturn.OK

    def call(signal, argument):
        promise = Gst.Promise.new()
        peer.emit(signal, argument, promise)
        promise.wait()
        return promise

    def rendered(name):
        return pipeline.get_by_name(name).get_property("stats").get_value("rendered")

    peer.connect("pad-added", on_pad)
    video = pipeline.get_by_name("video").get_static_pad("sink")
    video.add_probe(Gst.PadProbeType.BUFFER, on_video_packet)
    for caps in (
        "media=video,encoding-name=H264,payload=96,clock-rate=90000",
        "media=audio,encoding-name=OPUS,payload=97,clock-rate=48000",
    ):
        direction = GstWebRTC.WebRTCRTPTransceiverDirection.RECVONLY
        peer.emit("add-transceiver", direction, Gst.Caps.from_string(f"application/x-rtp,{caps}"))
    pipeline.set_state(Gst.State.PLAYING)
    created = call("create-offer", None)
    reply = created.get_reply()
    offer = reply.get_value("offer")
    text = offer.sdp.as_text()
    assert "packetization-mode" not in text and "OPUS/48000\r" in text, text
    call("set-local-description", offer)
    headers = {"Content-Type": "application/sdp", "Authorization": f"Bearer {token(run)}"}
    request = urllib.request.Request("http://10.0.0.1:8080/whep", text.encode(), headers)
    answer = GstSdp.SDPMessage.new_from_text(OPENER.open(request).read().decode())[1]
    kind = GstWebRTC.WebRTCSDPType.ANSWER
    call("set-remote-description", GstWebRTC.WebRTCSessionDescription.new(kind, answer))
    until(lambda: rendered("pictures") > 30 and rendered("sounds") > 30)
    pipeline.set_state(Gst.State.NULL)
    assert unit_types == {1, 5, 7, 8}, f"only slices and parameter sets, whole: {unit_types}"


def pulled(run):
    add_address()
    run.start(f"{SENDER} --web 8080")
    await_port(8080)
    start_mediamtx(run, f"{{source: 'whep://127.0.0.1:8080/whep', whepBearerToken: {token(run)}}}")
    await_stream_at_mediamtx()


def plug_ipv6_modem(robot):
    """Adds an interface with only IPv6. This host stands in for its NAT64, by having 192.0.2.1 in both forms."""
    shell(f"""ip link add uplink type veth peer name wwan0 netns {robot.pid}
              ip address add 2001:db8::1/64 dev uplink nodad; ip link set uplink up
              ip address add 192.0.2.1 dev lo; ip address add 64:ff9b::192.0.2.1 dev lo""")
    robot.do(
        "ip address add 2001:db8::2/64 dev wwan0 nodad",
        "ip link set wwan0 up",
        "ip -6 route add default via 2001:db8::1 dev wwan0",
    )


def whip_via(run):
    robot = Host(run)
    robot.plug("wlan0", "10.1.0", metric=600)
    robot.plug("wwan0", "10.2.0", metric=700)
    shell("ip address add 192.0.2.1 dev lo")
    start_mediamtx(run, "")
    vias = "--via wlan0:backup --via absent0 --via wwan0"
    robot.start(f"{SENDER} --whip http://192.0.2.1:8889/cam/whip {vias}")
    await_stream_at_mediamtx()
    session = json.load(OPENER.open("http://127.0.0.1:9997/v3/webrtcsessions/list"))["items"][0]
    assert "10.2.0.2" in session["remoteAddr"] and "10.2.0.2" in session["remoteCandidate"], session


def nat64(run):
    robot = Host(run)
    plug_ipv6_modem(robot)
    run.start("nowcam-receiver --listen 5004 --no-window --mute --stats receiver.json")
    robot.start(f"{SENDER} 192.0.2.1 --via wwan0")
    report(first_pictures_s=until(lambda: latest(run, "receiver.json").get("fps", 0) > 5))


def forwarded(run):
    """The browser is on this host. It reaches the robot only by the router's forwarded ports."""
    router, robot = Host(run), Host(run)
    router.plug("wan", "192.0.2")
    robot.plug("eth0", "10.1.0", router)
    shell("ip route add default via 192.0.2.2")
    router.do(
        "sysctl -qw net.ipv4.ip_forward=1",
        "nft add table nat",
        "nft 'add chain nat in { type nat hook prerouting priority -100; }'",
        "nft 'add chain nat wall { type filter hook prerouting priority -300; }'",
        "nft add rule nat wall iif wan ip daddr 10.1.0.2 drop",
    )
    # Only the robot knows the first name, so the second must be looked up by the browser.
    (run.folder / "hosts").write_text("192.0.2.2 known.example\n")
    mounted = f"mount --bind hosts /etc/hosts && exec {SENDER} --web 8080"
    run.start(f"{robot.enter} unshare -m sh -c '{mounted}'")
    run.start(f"{BROWSER} '--host-resolver-rules=MAP *.example* 192.0.2.2'")

    async def watch(name, port):
        forward = f"iif wan meta l4proto {{ tcp, udp }} th dport {port} dnat to 10.1.0.2:8080"
        router.do("nft flush chain nat in", f"nft 'add rule nat in {forward}'")
        until(lambda: latest(run, "sender.json"))
        tab = await (await Tab.new()).open(f"http://{name}:{port}/#{token(run)}")
        await tab.until("video.getVideoPlaybackQuality().totalVideoFrames > 10")
        await tab.call("Page.close")

    for name, port in (("known.example", 8080), ("unknown.example", 9090)):
        asyncio.run(watch(name, port))


isolate()
with Run() as scratch:
    globals()[sys.argv[1]](scratch)
