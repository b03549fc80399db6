#!/usr/bin/env python3
"""Uploads a MAVLink mission with pymavlink at both ends, beside video, across the `lossy` link."""

import math
import multiprocessing
import threading
import time
from typing import Any

from pymavlink import mavutil

from bench import LINKS, bound_socket
from link import relay
from programs import Run, isolate, report

ITEMS, PATIENCE_S = 50, 60
# The mission protocol's own timeout for an item.
RETRY_S = 0.25


def autopilot(mission: list[int], heartbeats: list[Any]) -> None:
    link = mavutil.mavlink_connection("udpin:127.0.0.1:14551", source_system=1)
    count = 0
    while True:
        message = link.recv_match(blocking=True, timeout=RETRY_S)
        match message and message.get_type():
            case "HEARTBEAT":
                heartbeats.append(message)
                link.mav.heartbeat_send(10, 3, 0, 0, 4)
                continue
            case "MISSION_COUNT":
                count = message.count
            case "MISSION_ITEM_INT" if message.seq == len(mission):
                mission.append(message.x)
        if len(mission) < count:
            link.mav.mission_request_int_send(255, 0, len(mission))
        elif count:
            link.mav.mission_ack_send(255, 0, 0)


def upload() -> dict[str, float]:
    link = mavutil.mavlink_connection("udpout:127.0.0.1:14550", source_system=255)
    end, requests = time.monotonic() + PATIENCE_S, 0
    while not link.recv_match(type="HEARTBEAT", blocking=True, timeout=RETRY_S):
        assert time.monotonic() < end, "no heartbeat came back"
        link.mav.heartbeat_send(6, 8, 0, 0, 4)
    began = time.monotonic()
    link.mav.mission_count_send(1, 0, ITEMS)
    while time.monotonic() < end:
        message = link.recv_match(blocking=True, timeout=1)
        match message and message.get_type():
            case "MISSION_ACK":
                return {"seconds": round(time.monotonic() - began, 2), "repeated": requests - ITEMS}
            case "MISSION_REQUEST_INT":
                requests += 1
                place = 470_000_000 + message.seq, 80_000_000, 30
                link.mav.mission_item_int_send(1, 0, message.seq, 3, 16, 0, 1, 0, 0, 0, 0, *place)
            case None:
                link.mav.mission_count_send(1, 0, ITEMS)
    raise TimeoutError("the upload did not finish")


def main() -> None:
    isolate()
    sides = bound_socket(), bound_socket()
    peers = [("127.0.0.1", 5004), ("127.0.0.1", 9)]
    clock, offered = multiprocessing.Value("d", math.inf), multiprocessing.Value("q", 0)
    arguments = LINKS["lossy"], sides, peers, clock, offered, 1
    multiprocessing.Process(target=relay, args=arguments, daemon=True).start()
    mission: list[int] = []
    heartbeats: list[Any] = []
    with Run() as run:
        run.start(
            "nowcam-sender --video test --audio test --size 640x360 --data-to mav=127.0.0.1:14551"
        )
        run.start(
            f"nowcam-receiver 127.0.0.1:{sides[1].getsockname()[1]} --no-window --mute --data-port mav=14550"
        )
        threading.Thread(target=autopilot, args=(mission, heartbeats), daemon=True).start()
        figures = upload()
    assert heartbeats and mission == [470_000_000 + number for number in range(ITEMS)], mission
    report(items=len(mission), **figures)


if __name__ == "__main__":
    main()
