// Shows the first camera large and the others as tiles, or all in a grid. Each camera keeps its own
// video element, so a swap only moves them and loses no picture.

import { element, onPress, setAttribute, setText } from "./elements.js";

/** What a tile has room to say of a camera that the sender does not send. @type {Record<string, string>} */
const STATES = { paused: "Paused: narrow link", lost: "Camera lost" };
/** The shape that the grid is laid out for. */
const ASPECT = 16 / 9;

/** @typedef {{root: HTMLElement, video: HTMLVideoElement, button: HTMLElement, name: Element, warning: Element}} Tile */

export class Tiles {
  isGrid = false;
  #robot;
  /** In the sender's order. The first is in the page from the start. @type {Tile[]} */
  #tiles = [];
  #blank = element("cameras").children[0].cloneNode(true);

  /** @param {import("./nowcam.js").Robot} robot */
  constructor(robot) {
    this.#robot = robot;
    this.#add(/** @type {HTMLElement} */ (element("cameras").children[0]));
    addEventListener("keydown", (event) => this.#onKey(event));
  }

  /** The first camera's element. */
  get large() {
    return (this.#tiles.find(({ root }) => root.dataset.name === this.#robot.order[0]) ?? this.#tiles[0]).video;
  }

  show() {
    const { cameras, order } = this.#robot;
    const [wall, isGrid] = [element("cameras"), this.isGrid && order.length > 1];
    while (this.#tiles.length < cameras.length) this.#add(/** @type {HTMLElement} */ (wall.appendChild(this.#blank.cloneNode(true))));
    document.body.classList.toggle("several", order.length > 1);
    document.body.classList.toggle("grid", isGrid);
    document.body.style.setProperty("--tiles", String(Math.max(0, order.length - 1)));
    if (isGrid) wall.style.setProperty("--columns", String(bestColumns(order.length, wall.clientWidth, wall.clientHeight)));
    this.#tiles.forEach((tile, index) => {
      const camera = cameras.at(index);
      const place = camera ? order.indexOf(camera.name) : -1;
      this.#attach(tile, camera?.name ?? "");
      tile.root.hidden = place < 0 && cameras.length + index > 0;
      tile.root.classList.toggle("first", place <= 0);
      tile.root.classList.toggle("stale", camera?.notice.alarm === "frozen");
      tile.root.style.order = isGrid ? "" : String(place);
      tile.button.hidden = place <= 0 && !isGrid;
      if (!camera) return;
      const { headline, counter, alarm } = camera.notice;
      const lines = [alarm ? headline + counter : "", headline && (STATES[camera.state] ?? (alarm ? "" : "No picture"))];
      setText(tile.warning, lines.filter(Boolean).join("\n"));
      setAttribute(tile.button, "aria-label", [`Show ${camera.name} large`, alarm && headline, lines[1]].filter(Boolean).join(". "));
    });
  }

  /** @param {HTMLElement} root */
  #add(root) {
    const [video, button] = [root.getElementsByTagName("video")[0], root.getElementsByTagName("button")[0]];
    if (this.#tiles.length > 0) video.removeAttribute("id");
    this.#tiles.push({ root, video, button, name: button.children[0], warning: button.children[1] });
    onPress(button, () => {
      this.isGrid = false;
      this.#robot.swap(root.dataset.name ?? "");
    });
  }

  /** @param {Tile} tile @param {string} name */
  #attach(tile, name) {
    if ((tile.root.dataset.name ?? "") === name) return;
    tile.root.dataset.name = tile.name.textContent = name;
    if (name) this.#robot.attach(tile.video, name);
    else this.#robot.detach(tile.video);
  }

  /** While Drive is on, letters and digits steer. @param {KeyboardEvent} event */
  #onKey(event) {
    const { cameras, order, driving } = this.#robot;
    if (order.length < 2 || event.ctrlKey || event.altKey || event.metaKey) return;
    const names = cameras.map((it) => it.name).filter((it) => order.includes(it));
    const key = driving.isOn && !/^F\d$/.test(event.key) ? "" : (/^Digit(\d)$/.exec(event.code)?.[1] ?? event.key.toUpperCase());
    const wanted = key === "C" || key === "F6" ? names[(names.indexOf(order[0]) + 1) % names.length] : /^\d$/.test(key) && names[Number(key) - 1];
    if (!wanted && key !== "G" && key !== "F7") return;
    event.preventDefault();
    if (event.repeat) return;
    if (wanted) this.#robot.swap(wanted);
    else this.isGrid = !this.isGrid;
    this.show();
  }
}

/** The number of columns that makes the pictures largest. @param {number} count @param {number} width @param {number} height */
function bestColumns(count, width, height) {
  const widthWith = (/** @type {number} */ columns) => Math.min(width / columns, (ASPECT * height) / Math.ceil(count / columns));
  return Array.from({ length: count }, (_, index) => index + 1).reduce((best, it) => (widthWith(it) > widthWith(best) ? it : best));
}
