"""A simulated rover. It draws what its two cameras see, obeys `input`, and tells its speed.

python3 rover.py &
nowcam-receiver localhost --drive    # arrow keys, WASD, or a gamepad's left stick; F6 looks back
"""

import argparse
import contextlib
import json
import logging
import math
import time
from dataclasses import dataclass

import nowcam
import numpy as np
from numpy.typing import NDArray

WIDTH, HEIGHT, FPS, FOCAL = 640, 360, 30, 420
# Where each camera looks, from straight ahead.
CAMERAS = {"front": 0, "rear": math.pi}
HORIZON, EYE_HEIGHT_M = HEIGHT * 2 // 5, 0.5
TOP_SPEED_M_S, TOP_TURN_RAD_S, DEAD_ZONE = 3.0, 1.6, 0.15
# The sender gives a neutral state when the driver falls silent, but not if it has crashed or hangs.
# So a robot needs a timeout of its own. A real one has it in the motor controller too.
COMMAND_TIMEOUT_S = 0.5
SKY, HAZE, TILES = (110, 160, 225), (205, 220, 235), np.array([(196, 150, 100), (170, 120, 80)])
# Posts stand in a ring, each with a place in metres and a colour.
POSTS = [
    (8 * math.sin(n * math.tau / 9), 8 * math.cos(n * math.tau / 9), colour)
    for n, colour in enumerate([(220, 50, 50), (50, 170, 70), (250, 210, 40)] * 3)
]


@dataclass
class Rover:
    x: float = 0
    y: float = 0
    heading: float = 0
    throttle: float = 0
    steering: float = 0
    last_command: float = -math.inf

    def obey(self, state: bytes) -> None:
        """Takes the driver's whole state. One that cannot be read stops the rover."""
        self.last_command = time.monotonic()
        try:
            held = json.loads(state)
            keys, (across, down, *_) = set(held["keys"]), map(float, held["axes"])
        except (ValueError, KeyError, TypeError):
            keys, across, down = set(), 0, 0

        def axis(stick: float, plus: set[str], minus: set[str]) -> float:
            stick = max(-1, min(1, stick)) if abs(stick) > DEAD_ZONE else 0
            return bool(keys & plus) - bool(keys & minus) or stick

        self.throttle = axis(-down, {"ArrowUp", "KeyW"}, {"ArrowDown", "KeyS"})
        self.steering = axis(across, {"ArrowRight", "KeyD"}, {"ArrowLeft", "KeyA"})

    def move(self, seconds: float) -> None:
        if time.monotonic() - self.last_command > COMMAND_TIMEOUT_S:
            self.throttle = self.steering = 0
        self.heading += self.steering * TOP_TURN_RAD_S * seconds
        self.x += self.throttle * TOP_SPEED_M_S * seconds * math.sin(self.heading)
        self.y += self.throttle * TOP_SPEED_M_S * seconds * math.cos(self.heading)

    def view(self, camera: str) -> NDArray[np.uint8]:
        bearing = self.heading + CAMERAS[camera]
        sin, cos = math.sin(bearing), math.cos(bearing)
        picture = np.empty((HEIGHT, WIDTH, 3), np.uint8)
        picture[:HORIZON] = np.linspace(SKY, HAZE, HORIZON)[:, None]
        rows = np.arange(HEIGHT - HORIZON)[:, None]
        ahead = FOCAL * EYE_HEIGHT_M / (rows + 1)
        right = ahead * (np.arange(WIDTH) - WIDTH / 2) / FOCAL
        tile = np.floor(self.x + ahead * sin + right * cos) + np.floor(
            self.y + ahead * cos - right * sin
        )
        clear = np.exp(-ahead / 14)[..., None]
        colours = (TILES * clear + np.multiply(HAZE, 1 - clear)).astype(np.uint8)
        picture[HORIZON:] = colours[rows, tile.astype(int) & 1]
        seen = [
            (
                (x - self.x) * sin + (y - self.y) * cos,
                (x - self.x) * cos - (y - self.y) * sin,
                colour,
            )
            for x, y, colour in POSTS
        ]
        for distance, side, colour in sorted(seen, reverse=True):
            if distance > 0.2:
                edges = np.array([-1, EYE_HEIGHT_M, side - 0.15, side + 0.15]) * FOCAL / distance
                edges += (HORIZON, HORIZON, WIDTH / 2, WIDTH / 2)
                top, bottom, left, end = edges.clip(0).astype(int)
                picture[top:bottom, left:end] = colour
        return picture


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hub", nargs="?", metavar="HOST[:PORT]", help="dial a hub or a receiver")
    parser.add_argument("--listen", default="5004", metavar="[ADDR:]PORT")
    parser.add_argument("--key-file")
    args = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="rover: %(message)s")
    rover, next_frame = Rover(), time.monotonic()
    with (
        contextlib.suppress(KeyboardInterrupt),
        nowcam.Sender(
            args.hub,
            name="rover",
            listen=None if args.hub else args.listen,
            key_file=args.key_file,
            camera=[*CAMERAS],
        ) as out,
    ):
        while True:
            next_frame = max(next_frame + 1 / FPS, time.monotonic())
            while message := out.message(next_frame - time.monotonic()):
                if message.channel == "input":
                    rover.obey(message.data)
            rover.move(1 / FPS)
            for camera in CAMERAS:
                out.push(rover.view(camera), "rgb", camera=camera)
            out.send("status", json.dumps({"speed": f"{rover.throttle * TOP_SPEED_M_S:.1f} m/s"}))
            out.send("pose", json.dumps({"x": rover.x, "y": rover.y, "heading": rover.heading}))


if __name__ == "__main__":
    main()
