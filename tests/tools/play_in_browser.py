#!/usr/bin/python3
"""Plays a file in Chromium, seeks in it, and prints what was seen and heard as JSON."""

import asyncio
import json
import os
import sys
import time
import urllib.request
from pathlib import Path

import websockets.client

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "scripts/bench"))
from programs import Run, isolate
from viewers import BROWSER, DEBUGGING_PORT, NO_PROXY

# The colour is that of the test pattern's yellow bar.
WATCH = """(async () => {
  const until = async holds => { while (!holds()) await new Promise(done => setTimeout(done, 20)); };
  const video = document.querySelector("video"), canvas = new OffscreenCanvas(100, 100).getContext("2d");
  await until(() => video.currentTime > 0.5 || video.error);
  video.pause();
  const colours = [];
  for (const share of [0.8, 0.3]) {
    const seeked = new Promise(done => video.onseeked = done);
    video.currentTime = share * video.duration;
    await seeked;
    canvas.drawImage(video, 0, 0, 100, 100);
    colours.push([...canvas.getImageData(20, 2, 1, 1).data].slice(0, 3));
  }
  return { colours, width: video.videoWidth, duration: video.duration, at: video.currentTime,
           sound_bytes: video.webkitAudioDecodedByteCount };
})()"""


async def watch(file):
    request = urllib.request.Request(f"http://127.0.0.1:{DEBUGGING_PORT}/json/new", method="PUT")
    address = json.load(urllib.request.build_opener(NO_PROXY).open(request))["webSocketDebuggerUrl"]
    async with websockets.client.connect(address) as tab:

        async def call(method, **params):
            await tab.send(json.dumps({"id": 1, "method": method, "params": params}))
            return json.loads(await tab.recv()).get("result", {}).get("result", {}).get("value")

        await call("Page.navigate", url=file.resolve().as_uri())
        script = {"expression": WATCH, "awaitPromise": True, "returnByValue": True}
        while not (seen := await call("Runtime.evaluate", **script)):
            await asyncio.sleep(0.05)
        return seen


isolate()
with Run() as run:
    sandbox = " --no-sandbox" if os.geteuid() == 0 else ""
    run.start(f"{BROWSER} --allow-file-access-from-files{sandbox}")
    for _ in range(600):
        time.sleep(0.1)
        if f":{DEBUGGING_PORT:04X} " in Path("/proc/net/tcp").read_text():
            break
    print(json.dumps(asyncio.run(asyncio.wait_for(watch(Path(sys.argv[1])), 60))))
