"""Opens our page in Chromium, across the bench's link, and writes its pictures as Y4M.

With a width of 0 it only watches, beside a second tab that reloads every second.
"""

import asyncio
import shlex
import socket
import subprocess
import sys
import tempfile
from typing import Any

import websockets.server

from browser import COMMAND, Tab, await_port

# The page runs as it is. This gives it the link's address as the sender's only one, and copies each
# decoded picture out in the same way as for Chromium's own WebRTC.
TAP = """
const original = RTCPeerConnection.prototype.setRemoteDescription;
RTCPeerConnection.prototype.setRemoteDescription = async function ({ type, sdp }) {
  await original.call(this, { type, sdp: sdp.replaceAll(/ \\d+ typ host/g, " %d typ host") });
  const socket = new WebSocket("ws://127.0.0.1:%d/"), track = this.getReceivers()[0].track;
  socket.onopen = async () => {
    for await (const frame of new MediaStreamTrackProcessor({ track }).readable) {
      if (frame.visibleRect.width === %d) {
        const pixels = new Uint8Array(frame.allocationSize());
        await frame.copyTo(pixels);
        socket.send(pixels);
      }
      frame.close();
    }
  };
};
// Without a graphics card, drawing would cost processor time that the other browser system is spared.
addEventListener("DOMContentLoaded", () => (document.querySelector("video").hidden = true));
"""


async def pictures(page: Any) -> None:
    async for picture in page:
        sys.stdout.buffer.write(b"FRAME\n" + picture)
        sys.stdout.buffer.flush()


def start_browser() -> int:
    """Returns its debugging port."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port: int = free.getsockname()[1]
    flags = (
        f"--allow-loopback-in-peer-connection --use-fake-ui-for-media-stream"
        f" --user-data-dir={tempfile.mkdtemp()} --remote-debugging-port={port}"
    )
    subprocess.Popen(shlex.split(f"{COMMAND} {flags}"), stdin=subprocess.DEVNULL, stdout=sys.stderr)
    return port


async def main(link: str, port: int, sender_port: int, link_port: int, width: int) -> None:
    print("YUV4MPEG2", flush=True)
    options: dict[str, Any] = {"max_size": None, "compression": None}
    async with websockets.server.serve(pictures, "127.0.0.1", 0, **options) as server:
        tab = await Tab.new(port)
        await tab.call("Page.setBypassCSP", enabled=True)
        await_port(sender_port)
        await tab.open(link, TAP % (link_port, next(iter(server.sockets)).getsockname()[1], width))
        reloading = None if width else await (await Tab.new(port)).open(link)
        while reloading:
            await asyncio.sleep(1)
            await reloading.call("Page.reload")
        await asyncio.Future()


if __name__ == "__main__":
    page = subprocess.check_output(shlex.split(sys.argv[1]), text=True).strip()
    asyncio.run(main(page, start_browser(), *map(int, sys.argv[2:])))
