// Sends the whole state of the keyboard, the gamepads and the on-screen stick, as the window does,
// with the picture that it answers. The robot decides whether to obey. Times are in milliseconds.

import { Keyboard } from "./keyboard.js";
import { Stick } from "./stick.js";

const INTERVAL = 20;
/** After a hang of this length, key-ups may be waiting behind the timer. They get a moment to come. */
const HANG = 250;
const CATCHING_UP = 50;
/** A worn stick does not return quite to zero. */
const REST = 0.15;
const FLAG = { seen: 1, atRest: 4, halted: 8 };
/** The flags, and the picture's timestamp. */
const HEADER_BYTES = 5;
const NEUTRAL = { keys: [], buttons: [], axes: [0, 0, 0, 0, 0, 0] };
/** The window's names for the buttons of the standard gamepad layout. The two triggers are axes. */
const BUTTONS = [
  "a", "b", "x", "y", "leftshoulder", "rightshoulder", "", "", "back", "start",
  "leftstick", "rightstick", "dpup", "dpdown", "dpleft", "dpright", "guide",
];

/** @typedef {{keys: string[], buttons: string[], axes: number[]}} State */
/** Where the states go, and the picture that the driver sees from there. @typedef {{link: import("./link.js").Link, picture: import("./picture.js").Picture}} Robot */

export class Drive {
  isOn = false;
  /** When the states began to go to the robot. */
  startedAt = 0;
  keyboard = new Keyboard((event) => this.#takes(event), () => this.#update());
  #stick;
  /** @type {Robot | null} */
  #robot = null;
  /** Like a key, a gamepad that was pushed all along counts only once it has been let go. */
  #gamepadsHaveRested = false;
  #updatedAt = 0;
  #resumesAt = 0;
  #timer = 0;

  /** @param {HTMLElement} pad The on-screen stick. @param {HTMLElement} knob */
  constructor(pad, knob) {
    this.#stick = new Stick(pad, knob, () => this.#update());
    // No key-up event comes for a key that is released in another window.
    const onLeaving = () => {
      this.#letGo(true);
      this.#update();
    };
    addEventListener("blur", onLeaving);
    document.addEventListener("visibilitychange", onLeaving);
    // The context menu and the menu bar would take the key-ups.
    addEventListener("contextmenu", (event) => this.isOn && event.preventDefault());
    addEventListener("keydown", ({ code }) => code === "Escape" && this.turn(false));
    addEventListener("keydown", (event) => this.isOn && event.code === "F10" && event.preventDefault());
  }

  /** @param {boolean} on */
  turn(on) {
    if (this.isOn) this.#send(FLAG.halted, NEUTRAL);
    this.isOn = on;
    clearInterval(this.#timer);
    if (on) this.#timer = setInterval(() => this.#update(), INTERVAL);
    this.#startAfresh();
  }

  /** @param {Robot | null} robot Null while there is none that we may drive. */
  steer(robot) {
    if (robot?.link === this.#robot?.link) return;
    this.#robot = robot;
    this.#startAfresh();
  }

  /** Why the page withholds the controls, if it does. @returns {"focus" | "menu" | "gamepad" | null} */
  halt() {
    if (document.hidden || !document.hasFocus()) return "focus";
    if (this.keyboard.menuMayBeOpen) return "menu";
    return this.#gamepadsHaveRested ? null : "gamepad";
  }

  /** The browser does not know which of this gamepad's axes is which, so it is not used. */
  unknownGamepad() {
    return gamepads().find((pad) => pad.mapping !== "standard");
  }

  #startAfresh() {
    this.#letGo(false);
    this.startedAt = this.#updatedAt = performance.now();
    this.#stick.show(this.isOn && this.#robot !== null);
  }

  /** @param {boolean} deaf */
  #letGo(deaf) {
    this.keyboard.letGo(deaf);
    this.#stick.letGo();
    this.#gamepadsHaveRested = isAtRest(gamepadState());
  }

  /** The function keys and Tab stay the browser's, and Enter and Space press a button that Tab has reached. @param {KeyboardEvent} event */
  #takes({ code, target }) {
    const pressesButton = target instanceof HTMLButtonElement && /^(Enter|NumpadEnter|Space)$/.test(code);
    return this.isOn && !pressesButton && !/^(F\d+|Tab|Escape|)$/.test(code);
  }

  #update() {
    if (!this.isOn) return;
    const now = performance.now();
    if (now - this.#updatedAt > HANG) this.#resumesAt = now + CATCHING_UP;
    this.#updatedAt = now;
    if (now < this.#resumesAt) return;
    this.keyboard.poll(now);
    const pads = gamepadState();
    if (!document.hasFocus() || !this.#gamepadsHaveRested) this.#gamepadsHaveRested = isAtRest(pads);
    if (this.halt()) return this.#send(FLAG.halted, NEUTRAL);
    const state = { keys: [...this.keyboard.held].sort(), buttons: pads.buttons, axes: furthest([this.#stick.axes, pads.axes]) };
    this.#send(isAtRest(state) ? FLAG.atRest : 0, state);
  }

  /** @param {number} flags @param {State} state */
  #send(flags, state) {
    if (!this.#robot) return;
    const [seen, json] = [this.#robot.picture.timestamp, new TextEncoder().encode(JSON.stringify(state))];
    const message = new Uint8Array(HEADER_BYTES + json.length);
    const header = new DataView(message.buffer);
    header.setUint8(0, flags | (seen === null ? 0 : FLAG.seen));
    header.setUint32(1, seen ?? 0);
    message.set(json, HEADER_BYTES);
    this.#robot.link.sendInput(performance.now(), message);
  }
}

function gamepads() {
  return [...(navigator.getGamepads?.() ?? [])].filter((pad) => pad !== null);
}

/** @returns {State} */
function gamepadState() {
  const pads = gamepads().filter((pad) => pad.mapping === "standard");
  return {
    keys: [],
    buttons: BUTTONS.filter((name, index) => name && pads.some((pad) => pad.buttons[index]?.pressed)),
    axes: furthest(pads.map(({ axes, buttons }) => [axes[0], axes[1], axes[2], axes[3], buttons[6]?.value, buttons[7]?.value])),
  };
}

/** Of several gamepads and the stick, each axis takes the one that is pushed furthest. @param {number[][]} sources */
function furthest(sources) {
  return NEUTRAL.axes.map((_, axis) => {
    const value = sources.map((it) => it[axis] ?? 0).reduce((a, b) => (Math.abs(b) > Math.abs(a) ? b : a), 0);
    return Math.round(1000 * value) / 1000;
  });
}

/** @param {State} state */
function isAtRest({ keys, buttons, axes }) {
  return keys.length + buttons.length === 0 && axes.every((axis) => Math.abs(axis) <= REST);
}
