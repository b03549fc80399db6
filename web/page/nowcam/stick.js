// The stick on the screen. It follows the one finger or mouse that took hold of it.

import { isStale } from "./keyboard.js";

/** How far the knob moves from the centre, in CSS pixels. */
const TRAVEL = 44;

export class Stick {
  /** To the right and down, from -1 to 1. */
  axes = [0, 0];
  #pad;
  #knob;
  #onChange;
  /** The pointer, and the stick's centre when it took hold. @type {{id: number, x: number, y: number} | null} */
  #grip = null;

  /** @param {AbortSignal} signal @param {HTMLElement} pad @param {HTMLElement} knob @param {() => void} onChange Called when it is taken or let go. */
  constructor(signal, pad, knob, onChange) {
    this.#pad = pad;
    this.#knob = knob;
    this.#onChange = onChange;
    // Otherwise a finger that moves would scroll the page.
    pad.style.touchAction = "none";
    pad.onpointerdown = (event) => {
      if (this.#grip || event.button !== 0) return;
      this.#grip = { id: event.pointerId, ...this.#centre() };
      pad.setPointerCapture(event.pointerId);
      this.#follow(event);
      onChange();
    };
    pad.onpointermove = (event) => this.#follow(event);
    pad.onpointerup = pad.onpointercancel = ({ pointerId }) => this.#release(pointerId);
    pad.addEventListener("lostpointercapture", ({ pointerId }) => this.#release(pointerId), { signal });
    // Turning a phone moves the stick away from under the finger.
    addEventListener("resize", () => this.#hasMoved() && this.letGo(), { signal });
    screen.orientation?.addEventListener("change", () => this.letGo(), { signal });
  }

  /** @param {boolean} shown */
  show(shown) {
    if (!shown) this.letGo();
    this.#pad.hidden = !shown;
  }

  /** Returns to the centre, and stays there until it is touched anew. */
  letGo() {
    this.#grip = null;
    this.#move(0, 0);
  }

  /** @param {number} pointerId */
  #release(pointerId) {
    if (pointerId !== this.#grip?.id) return;
    this.letGo();
    this.#onChange();
  }

  /** @param {PointerEvent} event */
  #follow(event) {
    if (event.pointerId !== this.#grip?.id) return;
    if (isStale(event) || this.#hasMoved()) return this.letGo();
    const [right, down] = [event.clientX - this.#grip.x, event.clientY - this.#grip.y];
    const full = Math.max(TRAVEL, Math.hypot(right, down));
    this.#move(right / full, down / full);
  }

  #hasMoved() {
    const { x, y } = this.#centre();
    return this.#grip !== null && Math.hypot(x - this.#grip.x, y - this.#grip.y) > 1;
  }

  #centre() {
    const { x, y, width, height } = this.#pad.getBoundingClientRect();
    return { x: x + width / 2, y: y + height / 2 };
  }

  /** @param {number} right @param {number} down */
  #move(right, down) {
    this.axes = [right, down];
    this.#knob.style.transform = `translate(${right * TRAVEL}px, ${down * TRAVEL}px)`;
  }
}
