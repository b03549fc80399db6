// Sends the whole state of the keyboard, the gamepads and the on-screen stick, as the window does,
// with the picture that it answers. The robot decides whether to obey. Times are in milliseconds.

import { NEUTRAL, checked, gamepadState, gamepads, isAtRest, merge } from "./controls.js";
import { Keyboard } from "./keyboard.js";
import { Stick } from "./stick.js";

const INTERVAL = 20;
/** After a hang of this length, key-ups may be waiting behind the timer. They get a moment to come. */
const HANG = 250;
const CATCHING_UP = 50;
/** A dashboard's own state holds for this long, so that a script that has failed moves nothing. */
const SCRIPT_LIFE = 250;
const FLAG = { seen: 1, atRest: 4, halted: 8 };
/** The flags, and the picture's timestamp. */
const HEADER_BYTES = 5;

export class Drive {
  isOn = false;
  /** When the states began to go to the robot. */
  startedAt = 0;
  /** @type {Stick | null} */
  #stick = null;
  /** @type {import("./link.js").Link | null} */
  #link = null;
  #script = { state: NEUTRAL, at: -Infinity };
  /** Like a key, a control that was pushed all along counts only once it has been let go. */
  #hasRested = { gamepad: false, script: false };
  #updatedAt = 0;
  #resumesAt = 0;
  #timer = 0;
  #signal;
  #picture;

  /** @param {AbortSignal} signal Ends the listening. @param {() => import("./picture.js").Picture | null} picture The one that the driver steers by. */
  constructor(signal, picture) {
    this.#signal = signal;
    this.#picture = picture;
    this.keyboard = new Keyboard(signal, (event) => this.#takes(event), () => this.#update());
    // No key-up event comes for a key that is released in another window.
    const onLeaving = () => {
      this.#letGo(true);
      this.#update();
    };
    addEventListener("blur", onLeaving, { signal });
    document.addEventListener("visibilitychange", onLeaving, { signal });
    // The context menu and the menu bar would take the key-ups.
    addEventListener("contextmenu", (event) => this.isOn && event.preventDefault(), { signal });
    addEventListener("keydown", ({ code }) => code === "Escape" && this.turn(false), { signal, capture: true });
    addEventListener("keydown", (event) => this.isOn && event.code === "F10" && event.preventDefault(), { signal });
  }

  /** @param {HTMLElement} pad The on-screen stick. @param {HTMLElement} knob */
  attachStick(pad, knob) {
    this.#stick?.show(false);
    this.#stick = new Stick(this.#signal, pad, knob, () => this.#update());
    this.#stick.show(this.isOn && this.#link !== null);
  }

  /** @param {Partial<import("./controls.js").State>} state */
  set(state) {
    this.#script = { state: checked(state), at: performance.now() };
  }

  /** @param {boolean} on */
  turn(on) {
    if (on === this.isOn) return;
    if (this.isOn) this.#send(FLAG.halted, NEUTRAL);
    this.isOn = on;
    clearInterval(this.#timer);
    if (on) this.#timer = setInterval(() => this.#update(), INTERVAL);
    this.#startAfresh();
  }

  /** @param {import("./link.js").Link | null} link Null while there is no robot that we may drive. */
  aim(link) {
    if (link === this.#link) return;
    this.#link = link;
    this.#startAfresh();
  }

  /** Why the page withholds the controls, if it does. @returns {"focus" | "menu" | "gamepad" | "script" | "hidden" | null} */
  halt() {
    if (document.hidden || !document.hasFocus()) return "focus";
    if (this.keyboard.menuMayBeOpen) return "menu";
    if (!this.#hasRested.gamepad) return "gamepad";
    if (!this.#hasRested.script) return "script";
    return this.#picture()?.isVisible() === false ? "hidden" : null;
  }

  /** The browser does not know which of this gamepad's axes is which, so it is not used. */
  unknownGamepad() {
    return gamepads().find((pad) => pad.mapping !== "standard");
  }

  #startAfresh() {
    this.#letGo(false);
    this.startedAt = this.#updatedAt = performance.now();
    this.#stick?.show(this.isOn && this.#link !== null);
  }

  /** @param {boolean} deaf */
  #letGo(deaf) {
    this.keyboard.letGo(deaf);
    this.#stick?.letGo();
    this.#hasRested = { gamepad: isAtRest(gamepadState()), script: isAtRest(this.#scriptState()) };
  }

  #scriptState() {
    return performance.now() - this.#script.at < SCRIPT_LIFE ? this.#script.state : NEUTRAL;
  }

  /**
   * The function keys and Tab stay the browser's, Enter and Space press a button that Tab has reached,
   * and what is typed into a dashboard's field is text.
   * @param {KeyboardEvent} event
   */
  #takes(event) {
    const [{ code }, [target]] = [event, event.composedPath()];
    const pressesButton = target instanceof HTMLButtonElement && /^(Enter|NumpadEnter|Space)$/.test(code);
    const isTyped = target instanceof HTMLElement && (target.isContentEditable || target.matches("input:not([type=range]), select, textarea"));
    return this.isOn && !pressesButton && !isTyped && !/^(F\d+|Tab|Escape|)$/.test(code);
  }

  #update() {
    if (!this.isOn) return;
    const now = performance.now();
    if (now - this.#updatedAt > HANG) this.#resumesAt = now + CATCHING_UP;
    this.#updatedAt = now;
    if (now < this.#resumesAt) return;
    this.keyboard.poll(now);
    const [pads, script, hasRested] = [gamepadState(), this.#scriptState(), this.#hasRested];
    if (!document.hasFocus() || !hasRested.gamepad) hasRested.gamepad = isAtRest(pads);
    if (!document.hasFocus() || !hasRested.script) hasRested.script = isAtRest(script);
    if (this.halt()) return this.#send(FLAG.halted, NEUTRAL);
    const state = merge([{ keys: [...this.keyboard.held], axes: this.#stick?.axes }, pads, script]);
    this.#send(isAtRest(state) ? FLAG.atRest : 0, state);
  }

  /** @param {number} flags @param {import("./controls.js").State} state */
  #send(flags, state) {
    if (!this.#link) return;
    const [seen, json] = [this.#picture()?.stampFor(this.#link) ?? null, new TextEncoder().encode(JSON.stringify(state))];
    const message = new Uint8Array(HEADER_BYTES + json.length);
    const header = new DataView(message.buffer);
    header.setUint8(0, flags | (seen === null ? 0 : FLAG.seen));
    header.setUint32(1, seen ?? 0);
    message.set(json, HEADER_BYTES);
    this.#link.sendInput(performance.now(), message);
  }
}
