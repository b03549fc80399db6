#!/usr/bin/python3
"""Runs the programs on hosts in network namespaces, with real interfaces and nftables NATs.

The argument names a scenario: interfaces, backup, hints, masquerade, random_ports or closed_relay. Each
asserts what must happen, and prints how long it took.
"""

import itertools
import os
import statistics
import sys
import threading
import time
from typing import Any

from programs import Process, Run, isolate, report, shell, until

SENDER = "nowcam-sender --video test --audio test --size 320x180 --stats sender.json"
RECEIVER = "nowcam-receiver --no-window --mute --video-out - --stats receiver.json"
FRAME_BYTES = len(b"FRAME\n") + 320 * 180 * 3 // 2
RELAY = "192.0.2.1"
# What a user without root has.
UNPRIVILEGED = "setpriv --bounding-set -all --inh-caps -all"


class Host:
    """A network namespace. This script's own is the internet between the hosts."""

    def __init__(self, run: Run) -> None:
        self.run, self.pid = run, run.start("unshare -n sleep 3600").pid
        until(lambda: os.readlink(f"/proc/{self.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
        self.enter = f"nsenter -t {self.pid} -n"
        self.do("ip link set lo up")

    def do(self, *commands: str) -> None:
        shell("\n".join(f"{self.enter} {command}" for command in commands))

    def start(self, command: str, pipe: bool = False, log: str = "") -> Process:
        return self.run.start(f"{self.enter} {UNPRIVILEGED} {command}", pipe, log)

    def plug(self, name: str, net: str, router: "Host | None" = None, metric: int = 0) -> None:
        """Adds an interface with the address `net`.2, whose router has `net`.1."""
        there, peer = router.enter if router else "", f"to{net}"
        shell(f"""{there} ip link add {peer} type veth peer name {name} netns {self.pid}
                  {there} ip address add {net}.1/24 dev {peer}; {there} ip link set {peer} up""")
        self.configure(name, f"{net}.2", metric)

    def configure(self, name: str, address: str, metric: int) -> None:
        gateway = address.rpartition(".")[0] + ".1"
        self.do(
            f"ip address flush dev {name}",
            f"ip address add {address}/24 dev {name}",
            f"ip link set {name} up",
            f"ip route add default via {gateway} dev {name} metric {metric}",
        )


class Screen:
    """Notes when a receiver shows each picture."""

    def __init__(self, host: Host, flags: str) -> None:
        self.began = time.monotonic()
        self.times: list[float] = []
        self.receiver = host.start(f"{RECEIVER} {flags}", pipe=True, log="receiver.log")
        threading.Thread(target=self.watch, daemon=True).start()

    def watch(self) -> None:
        pipe = self.receiver.stdout
        assert pipe
        pipe.readline()
        while not pipe.closed and len(pipe.read(FRAME_BYTES)) == FRAME_BYTES:
            self.times.append(time.monotonic())

    def longest_gap_ms(self, since: float, pictures: int = 60) -> int:
        """Waits for some more pictures. Returns the longest time between two, from before `since` on."""
        wanted = len(self.times) + pictures
        until(lambda: len(self.times) >= wanted)
        return round(1000 * max(b - a for a, b in itertools.pairwise(self.times) if b > since))


def latest(run: Run, name: str) -> dict[str, Any]:
    lines = run.stats(name) if (run.folder / name).exists() else []
    return lines[-1] if lines else {}


def carrying(run: Run) -> list[dict[str, Any]]:
    """The paths that the sender's video takes."""
    return [
        it
        for it in latest(run, "sender.json").get("paths", [])
        if it["up"] and it["sent_kbps"] > 150
    ]


def working(run: Run) -> set[str]:
    return {it["via"] for it in latest(run, "sender.json").get("paths", []) if it["up"]}


def says(run: Run, log: str, text: str) -> float:
    return until(lambda: text in (run.folder / log).read_text())


def two_modems(run: Run, flags: str) -> tuple[Host, Screen]:
    robot, home = Host(run), Host(run)
    robot.plug("wlan0", "10.1.0", metric=600)
    robot.plug("wwan0", "10.2.0", metric=700)
    home.plug("eth0", "10.9.0")
    screen = Screen(home, "--listen 5004")
    robot.start(f"{SENDER} 10.9.0.2 {flags}", log="sender.log")
    return robot, screen


def interfaces(run: Run) -> None:
    robot, screen = two_modems(run, "--via wlan0 --via wwan0")
    until(lambda: working(run) == {"wlan0", "wwan0"})
    gaps = []
    for name, net, metric in (("wlan0", "10.1.0", 600), ("wwan0", "10.2.0", 700)):
        began = time.monotonic()
        robot.do(f"ip link set {name} down")
        until(lambda: len(working(run)) == 1)
        robot.configure(name, f"{net}.77", metric)
        says(run, "receiver.log", f"{net}.77")
        until(lambda: len(working(run)) == 2)
        gaps.append(screen.longest_gap_ms(began))
    began = time.monotonic()
    robot.do("ip link delete wlan0")
    robot.plug("wlan0", "10.3.0", metric=600)
    says(run, "receiver.log", "10.3.0.2")
    robot.do("ip link delete wwan0")
    report(longest_gaps_ms=[*gaps, screen.longest_gap_ms(began)])
    assert (run.folder / "receiver.log").read_text().count("connected") == 1


def backup(run: Run) -> None:
    robot, screen = two_modems(run, "--via wlan0 --via wwan0:backup")
    until(lambda: working(run) == {"wlan0", "wwan0"})
    screen.longest_gap_ms(0, pictures=150)
    lines = run.stats("sender.json")[-3:]
    kbps = statistics.mean(
        it["sent_kbps"] + it["received_kbps"]
        for line in lines
        for it in line["paths"]
        if it["standby"]
    )
    assert kbps < 10, kbps
    began = time.monotonic()
    robot.do("ip link set wlan0 down")
    until(lambda: [it["via"] for it in carrying(run)] == ["wwan0"])
    robot.configure("wlan0", "10.1.0.77", 600)
    until(lambda: [it["via"] for it in carrying(run)] == ["wlan0"])
    report(backup_kbps=round(kbps, 1), longest_gap_ms=screen.longest_gap_ms(began))


def hints(run: Run) -> None:
    robot = Host(run)
    for number, name in enumerate(("good0", "strict0", "lost0", "down0"), 1):
        robot.plug(name, f"10.{number}.0", metric=number)
    robot.do("sh -c 'cd /proc/sys/net/ipv4/conf; echo 0 >all/rp_filter; echo 1 >strict0/rp_filter'")
    robot.do("ip route delete default dev lost0", "ip link set down0 down")
    run.start(f"nowcam-receiver --no-window --mute --listen {RELAY}:5004")
    shell("echo 1 >'/proc/sys/net/ipv4/conf/to10.3.0/arp_ignore'")
    robot.start(
        f"{SENDER} {RELAY} "
        + " ".join(f"--via {it}0" for it in ("good", "strict", "lost", "down", "typo")),
        log="sender.log",
    )
    for text in (
        "strict0/rp_filter=2",
        "via GATEWAY dev lost0",
        "down0: it is down",
        "no interface typo0",
    ):
        says(run, "sender.log", text)
    until(lambda: working(run) == {"good0"})


def behind_nats(run: Run, kind: str) -> tuple[Host, Host]:
    hosts = Host(run), Host(run)
    for number, host in enumerate(hosts, 1):
        router = Host(run)
        router.plug("wan", f"100.64.{number}")
        host.plug("eth0", f"192.168.{number}", router)
        rules = f"table ip nat {{ chain out {{ type nat hook postrouting priority 100; oifname wan {kind}; }}; }}"
        router.do("sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'", f"nft '{rules}'")
    return hosts


def meet(run: Run, kind: str) -> tuple[Process, Screen]:
    robot, hotel = behind_nats(run, kind)
    relay = run.start("nowcam-relay")
    robot.start(f"{SENDER} --relay {RELAY}")
    return relay, Screen(hotel, f"--relay {RELAY}")


def delay_ms(run: Run) -> float:
    return round(
        float(statistics.median(it["delay_ms"] for it in run.stats("receiver.json")[-5:])), 2
    )


def masquerade(run: Run) -> None:
    relay, screen = meet(run, "masquerade")
    says(run, "receiver.log", "100.64.1.2")
    direct_s = time.monotonic() - screen.began
    until(lambda: [it["relayed"] for it in carrying(run)] == [False])
    moving_ms, began = screen.longest_gap_ms(0), time.monotonic()
    relay.kill()
    killing_ms = screen.longest_gap_ms(began, pictures=180)
    assert latest(run, "receiver.json")["damaged_frames"] == 0
    report(
        first_picture_s=round(screen.times[0] - screen.began, 2),
        direct_s=round(direct_s, 2),
        longest_gap_ms={"moving": moving_ms, "relay_killed": killing_ms},
        delay_ms=delay_ms(run),
    )


def random_ports(run: Run) -> None:
    relay, screen = meet(run, "masquerade fully-random")
    screen.longest_gap_ms(0, pictures=210)
    assert [it["relayed"] for it in latest(run, "receiver.json")["paths"]] == [True]
    relayed_ms, path = delay_ms(run), latest(run, "receiver.json")["paths"][0]
    relay.kill()
    relay.wait()
    time.sleep(1)
    shown, began = len(screen.times), time.monotonic()
    run.start("nowcam-relay")
    until(lambda: len(screen.times) > shown)
    report(delay_ms=relayed_ms, rtt_ms=path["rtt_ms"], back_s=round(screen.times[shown] - began, 2))


def closed_relay(run: Run) -> None:
    """Two relays, of which the first is never there."""
    robot, hotel = behind_nats(run, "masquerade fully-random")
    (run.folder / "token").write_text("0123456789abcdef\n")
    (run.folder / "copy").write_text("\ufeff0123456789abcdef\r\n")
    run.start("nowcam-relay --listen 6000 --token-file token")
    relays = f"--relay {RELAY} --relay {RELAY}:6000"
    robot.start(f"{SENDER} {relays} --relay-token-file token")
    stranger = Screen(hotel, relays)
    says(run, "receiver.log", "wants another token")
    assert not stranger.times
    stranger.receiver.kill()
    report(longest_gap_ms=Screen(hotel, f"{relays} --relay-token-file copy").longest_gap_ms(0))


if __name__ == "__main__":
    isolate()
    shell(f"echo 1 >/proc/sys/net/ipv4/ip_forward; ip address add {RELAY} dev lo")
    with Run() as scratch:
        globals()[sys.argv[1]](scratch)
