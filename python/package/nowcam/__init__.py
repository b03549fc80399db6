"""Live camera video and sound across bad networks, with little delay.

    with nowcam.Receiver("robot.local") as camera:
        for frame in camera:
            cv2.imshow("robot", frame.bgr())

    with nowcam.Sender(listen=5004) as out:
        out.push(bgr)

Messages go to the logger "nowcam".
"""

import nowcam._gstreamer  # noqa: F401
from nowcam._end import Event, Message, Peer
from nowcam._errors import ChannelFull, Error, InvalidArgument, Stopped, Undelivered
from nowcam._native import Frame, __version__
from nowcam._receiver import Control, Observation, Observations, Receiver, Snapshot, Sound
from nowcam._sender import Sender

__all__ = [
    "ChannelFull",
    "Control",
    "Error",
    "Event",
    "Frame",
    "InvalidArgument",
    "Message",
    "Observation",
    "Observations",
    "Peer",
    "Receiver",
    "Sender",
    "Snapshot",
    "Sound",
    "Stopped",
    "Undelivered",
    "__version__",
]
