// The video elements, and the camera that each of them shows.

import { Picture } from "./picture.js";

export class Screens {
  /** `wanted` is null for an element that shows whichever camera is first. @type {Map<HTMLVideoElement, {wanted: string | null, picture: Picture | null}>} */
  #all = new Map();

  /** The names that elements have been attached to. */
  get wanted() {
    return [...this.#all.values()].flatMap((it) => it.wanted ?? []);
  }

  /** @param {HTMLVideoElement} video @param {string | null} wanted */
  attach(video, wanted) {
    // A browser plays without a click only what is muted, and an iPhone would take the full screen.
    video.muted = video.playsInline = true;
    this.#all.set(video, { picture: null, ...this.#all.get(video), wanted });
  }

  /** @param {HTMLVideoElement} video */
  detach(video) {
    this.#all.get(video)?.picture?.clear();
    this.#all.delete(video);
  }

  /** Gives each element its camera. The last picture outlives its connection. @param {import("./connection.js").Connection | null} connection @param {string} first */
  update(connection, first) {
    for (const [video, screen] of this.#all) {
      const camera = screen.wanted ?? first;
      if (screen.picture?.camera === camera && (!connection || screen.picture.link === connection.link)) continue;
      const receiver = connection?.videos[connection.cameras.indexOf(camera)]?.receiver;
      screen.picture?.clear();
      screen.picture = connection && receiver ? new Picture(video, camera, receiver, connection.link) : null;
    }
  }

  /** The camera's picture, in an element that can be seen if there is one. @param {string} camera */
  pictureOf(camera) {
    const pictures = [...this.#all.values()].flatMap(({ picture }) => (picture?.camera === camera ? [picture] : []));
    return pictures.find((it) => pictures.length === 1 || it.isVisible()) ?? pictures.at(0) ?? null;
  }

  /** Keeps the last pictures. The end of the connection would put black ones in their place. */
  freeze() {
    for (const { picture } of this.#all.values()) picture?.freeze();
  }

  clear() {
    for (const screen of this.#all.values()) {
      screen.picture?.clear();
      screen.picture = null;
    }
  }
}
