#!/usr/bin/python3
"""Drives from the page in a real Chromium window, with real key events, since a headless one has no menus.

The argument names a scenario, which asserts what must hold, and prints what it has measured.
"""

import ctypes
import os
import time

from web_stage import (
    SPY,
    TO_ROBOT,
    Robot,
    local_link,
    play,
    pressed,
    says,
    start,
    stop,
    turn_drive_on,
)

from browser import BROWSER, Tab
from programs import report, shell, until

OVER_PAGE = "mousemove 500 400"
OVER_TOOLBAR = "mousemove 600 20"
# What a driver may do to open a menu. The page can prevent only the first two.
PREVENTED = {"right_click": "click 3", "shift_f10": "key shift+F10"}
MENUS = {
    "own_menu": "mousemove 978 63 click 1",
    "tab_menu": "mousemove 100 20 click 3",
    "alt_space": "key alt+space",
}
# Keeps the time from the page's last key event to its first `input` state without keys. Both times are
# the page's own, so that a busy machine's queues do not count.
STOPWATCH = """
for (const kind of ["keydown", "keyup"]) addEventListener(kind, () => (window.keyAt = performance.now()));
const send = RTCDataChannel.prototype.send;
RTCDataChannel.prototype.send = function (packet) {
  if (new TextDecoder().decode(packet).includes('"keys":["')) window.heldFor = performance.now() - keyAt;
  send.call(this, packet);
};
"""


def xdotool(actions):
    shell(f"xdotool {actions}")


def turn_auto_repeat_off():
    x11 = ctypes.CDLL("libX11.so.6")
    x11.XOpenDisplay.restype = ctypes.c_void_p
    display = ctypes.c_void_p(x11.XOpenDisplay(None))
    x11.XAutoRepeatOff(display)
    x11.XCloseDisplay(display)


async def sit_down(run):
    """Returns the page with Drive on, the robot and the sender."""
    screen = run.start("Xvfb -displayfd 1 -noreset -screen 0 1000x700x24", pipe=True)
    os.environ["DISPLAY"] = ":" + screen.stdout.readline().decode().strip()
    run.start(f"openbox --startup 'touch {run.folder}/managed'")
    until((run.folder / "managed").exists)
    # --test-type leaves out the bar that warns of --no-sandbox.
    run.start(
        BROWSER.replace("--headless", "--test-type --window-size=1000,700 --window-position=0,0")
        + " about:blank"
    )
    robot, sender = Robot(), start(run, f"{TO_ROBOT} --fps 10 --drive-limit 2000")
    tab = await (await Tab.new()).open(local_link(run), SPY + STOPWATCH)
    await tab.until("window.first")
    xdotool(f"{OVER_PAGE} click 1")
    await turn_drive_on(tab)
    return tab, robot, sender


async def hold(tab, robot, *keys):
    """Presses again, as a driver would, if a busy machine has made the page drop a press."""
    for _ in range(10):
        await says(tab, "Driving")
        xdotool(" ".join(f"keydown {key}" for key in keys))
        if robot.follows(2, keys=sorted(f"Arrow{key}" for key in keys)):
            return
        xdotool(" ".join(f"keyup {key}" for key in keys))
    raise AssertionError(f"the robot does not follow {keys}")


def keeps_going(robot, *keys):
    """For longer than the page lets a key go unconfirmed."""
    time.sleep(1.2)
    robot.reaches(keys=sorted(f"Arrow{key}" for key in keys))


async def try_menus(tab, robot, menus, rest="", pointer=OVER_PAGE):
    """Opens each menu over two held keys, after `rest` has happened, and lets go of them."""
    for name, actions in menus.items():
        xdotool(pointer)
        await hold(tab, robot, "Up", "Left")
        xdotool(f"{rest} {actions} sleep 0.3 keyup Up keyup Left")
        report(menu=name, stopped_s=robot.reaches())
        # A key under a resting pointer may go on for long after its last event.
        assert await tab.run("heldFor") < 1000 or pointer == OVER_PAGE and rest
        if name in MENUS:
            await tab.until("document.body.innerText.includes('a menu may have taken')")
            xdotool(f"key Escape sleep 0.2 {OVER_PAGE} click 1")
        robot.stays_still(0.2)


async def menus(run):
    tab, robot, _ = await sit_down(run)
    # Only the last key repeats, and none does once that is let go.
    await hold(tab, robot, "Up", "Left")
    keeps_going(robot, "Up", "Left")
    xdotool("keyup Left click 3")
    keeps_going(robot, "Up")
    xdotool(f"keyup Up {OVER_TOOLBAR}")
    await hold(tab, robot, "Up", "Left")
    keeps_going(robot, "Up", "Left")
    xdotool("keyup Up keyup Left")
    await try_menus(tab, robot, PREVENTED | MENUS)
    await try_menus(tab, robot, MENUS, rest="sleep 0.8", pointer=OVER_TOOLBAR)
    await try_menus(tab, robot, MENUS, rest="keyup Left sleep 1")

    turn_auto_repeat_off()
    await hold(tab, robot, "Up", "Left")
    keeps_going(robot, "Up", "Left")
    xdotool("keyup Up keyup Left")
    await try_menus(tab, robot, MENUS, rest="sleep 1")


async def presses(run):
    tab, robot, sender = await sit_down(run)

    async def needs_a_new_press():
        await says(tab, "let go of the key")
        robot.stays_still(0.5)
        xdotool("keyup Up")
        await hold(tab, robot, "Up")

    # A key is held while Drive is turned on, the focus returns, and the sender restarts.
    await hold(tab, robot, "Up")
    await tab.run("drive.click()")
    robot.reaches()
    await tab.run("drive.click()")
    await needs_a_new_press()
    xdotool("keyup Up mousemove 500 63 click 1")
    await says_without_focus(tab, "click here to drive")
    began = time.monotonic()
    xdotool(f"keydown Up sleep 0.8 {OVER_PAGE} click 1")
    await says(tab, "let go of the key")
    assert not robot.moves_since(began)
    await needs_a_new_press()
    stop(sender)
    await says(tab, "no connection")
    start(run, f"{TO_ROBOT} --fps 10 --drive-limit 2000")
    await needs_a_new_press()

    # The page hangs while keys are pressed.
    xdotool("keyup Up")
    robot.reaches()
    began = time.monotonic()
    await tab.run("setTimeout(() => { for (const end = Date.now() + 2000; Date.now() < end; ); })")
    xdotool("sleep 0.2 key Left Right keydown Down sleep 2.5 keyup Down")
    await says(tab, "Driving")
    assert not robot.moves_since(began)

    # A hidden tab stops.
    await hold(tab, robot, "Up")
    other = await Tab.new()
    robot.reaches()
    xdotool("keyup Up")
    await other.call("Page.close")
    await says(tab, "Driving")
    robot.stays_still(0.3)

    xdotool("key Escape")
    await tab.until("drive.ariaPressed == 'false'")
    await tab.run("drive.focus()")
    for state in ("true", "false"):
        xdotool("key Return")
        await tab.until(f"drive.ariaPressed == '{state}'")
    xdotool("key Up")
    await says(tab, "press the button with the steering wheel")
    assert not await pressed(tab, "drive")


async def says_without_focus(tab, text):
    await tab.until(f"document.body.innerText.includes('{text}')")


play(globals())
