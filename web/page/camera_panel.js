// The large camera's controls, and its snapshots.

import { element, make, onPress, setAttribute, setText } from "./elements.js";

/** A file is in the browser's downloads long before this many milliseconds have passed. */
const DOWNLOAD_TIME = 60000;

/** @typedef {import("./nowcam/requests.js").Control} Control */

export class CameraPanel {
  isOpen = false;
  isTakingSnapshot = false;
  #robot;
  #tell;
  /** The camera whose controls are shown. @type {string | null} */
  #camera = null;
  /** As the sender last gave them. @type {Control[]} */
  #controls = [];
  /** By the controls' names. Each shows a new state of its control. @type {Map<string, (control: Control) => void>} */
  #rows = new Map();

  /** @param {import("./nowcam.js").Robot} robot @param {(text: string) => void} tell */
  constructor(robot, tell) {
    this.#robot = robot;
    this.#tell = tell;
  }

  show() {
    const camera = this.isOpen && this.#robot.isConnected ? this.#robot.order[0] : null;
    element("controls").hidden = !camera;
    if (camera === this.#camera) return;
    this.#camera = camera;
    this.#rows.clear();
    element("controls").replaceChildren(make("p", "Asking the sender for the camera's controls…"));
    if (camera) void this.#set({});
  }

  async takeSnapshot() {
    if (this.isTakingSnapshot) return;
    this.isTakingSnapshot = true;
    try {
      const { file } = await this.#robot.snapshot();
      const link = Object.assign(make("a"), { href: URL.createObjectURL(file), download: file.name });
      link.click();
      setTimeout(() => URL.revokeObjectURL(link.href), DOWNLOAD_TIME);
      this.#tell(`Saved ${file.name}`);
    } catch (error) {
      this.#tell(`No snapshot: ${/** @type {Error} */ (error).message}.`);
    }
    this.isTakingSnapshot = false;
  }

  /** With no values, it only reads the controls. @param {Record<string, string>} values */
  async #set(values) {
    const camera = this.#camera;
    try {
      await this.#ask(values);
    } catch (error) {
      this.#tell(`The camera: ${/** @type {Error} */ (error).message}.`);
      if (camera !== this.#camera) return;
      if (this.#rows.size === 0) return void (this.isOpen = false);
      // A slider must not stay where the camera is not.
      this.#showControls();
      // A change may have failed half-way. If this read fails too, the first reason is still the one to show.
      await this.#ask({}).catch(() => {});
    }
  }

  /** @param {Record<string, string>} values */
  async #ask(values) {
    const camera = this.#camera;
    const controls = await this.#robot.controls(values);
    if (camera !== this.#camera) return;
    this.#controls = controls.filter((it) => it.common);
    this.#showControls();
  }

  #showControls() {
    if (this.#rows.size === 0) element("controls").replaceChildren(...(this.#controls.length > 0 ? [] : [make("p", "This camera has no controls.")]));
    for (const control of this.#controls) (this.#rows.get(control.name) ?? this.#addRow(control))(control);
  }

  /** Words are buttons, since a menu would take the steering keys. @param {Control} control */
  #addRow({ name, range, unit, choices }) {
    const [row, label, slider] = [make("div"), make("span"), make("input")];
    const buttons = choices.map((word) => make("button", word));
    buttons.forEach((button, index) => onPress(button, () => void this.#set({ [name]: choices[index] })));
    // An exposure spans several powers of ten.
    const [toSlider, fromSlider] = unit === "ms" && range && range[0] > 0 ? [Math.log, Math.exp] : [Number, Number];
    if (range) Object.assign(slider, { type: "range", min: toSlider(range[0]), max: toSlider(range[1]), step: toSlider === Number ? range[2] : "any" });
    slider.setAttribute("aria-label", name);
    slider.onchange = () => void this.#set({ [name]: `${fromSlider(slider.valueAsNumber).toFixed(3)}${unit}` });
    // After a drag, the arrow keys are for the robot again.
    slider.onpointerup = () => setTimeout(() => slider.blur());
    row.append(label, ...(range ? [slider] : []), ...buttons);
    element("controls").append(row);
    const show = (/** @type {Control} */ { value, number }) => {
      setText(label, `${name} ${value}`);
      if (range) slider.value = String(toSlider(number ?? range[0]));
      buttons.forEach((button, index) => setAttribute(button, "aria-pressed", String(choices[index] === value)));
    };
    this.#rows.set(name, show);
    return show;
  }
}
