// Asks the sender for a camera's controls and snapshots, on channels that a dashboard cannot name.
// The messages of all other channels go on to the dashboard's listener.

import { OWN_CHANNELS } from "./wire.js";

const MAX_REQUEST_BYTES = 2000;
const NEW_LINE = 10;

/** @typedef {{name: string, value: string, number: number | null, range: number[] | null, unit: string, choices: string[], common: boolean}} Control */
/** @typedef {{camera: string, controls: Control[], robot_time_us: number, wall_time_us: number, file: Uint8Array<ArrayBuffer>}} Reply */

export class Requests {
  #others;
  #lastId = 0;
  /** @type {Map<number, {resolve: (reply: Reply) => void, reject: (error: Error) => void}>} */
  #open = new Map();

  /** @param {import("./channels.js").Listener} others */
  constructor(others) {
    this.#others = others;
  }

  /**
   * @param {import("./connection.js").Connection | null} connection
   * @param {{camera?: string, set?: string[][], snapshot?: "jpeg" | "png"}} request
   * @returns {Promise<Reply>}
   */
  async ask(connection, request) {
    const id = ++this.#lastId;
    const bytes = new TextEncoder().encode(JSON.stringify({ id, ...request }));
    if (!connection?.link.status) throw new Error("there is no connection to the sender; try again once there is");
    if (!("stages" in connection.link.status)) throw new Error("camera controls and snapshots need a sender of version 0.3 or later; update it");
    if (bytes.length > MAX_REQUEST_BYTES) throw new RangeError("the controls' names and values are too long; check them");
    if (!connection.link.channels.push(OWN_CHANNELS[0], "reliable", bytes, Infinity)) throw new Error("too many requests wait for the sender; check the link");
    connection.pollSoon();
    return new Promise((resolve, reject) => this.#open.set(id, { resolve, reject }));
  }

  /** The connection has ended. */
  close() {
    for (const { reject } of this.#open.values()) reject(new Error("the connection ended before the sender had replied; try again"));
    this.#open.clear();
  }

  /** @param {string} channel */
  wants(channel) {
    return OWN_CHANNELS.includes(channel) || this.#others.wants(channel);
  }

  /** @param {string} channel @param {Uint8Array} bytes */
  take(channel, bytes) {
    if (!OWN_CHANNELS.includes(channel)) return this.#others.take(channel, bytes);
    const end = bytes.indexOf(NEW_LINE);
    const reply = JSON.parse(new TextDecoder().decode(bytes.subarray(0, end)));
    const caller = this.#open.get(reply?.id);
    this.#open.delete(reply?.id);
    if (reply?.error) caller?.reject(new Error(reply.error));
    else caller?.resolve({ ...reply, file: bytes.subarray(end + 1) });
  }

  /** @param {string} channel @param {import("./channels.js").Mishap} mishap */
  report(channel, mishap) {
    if (!OWN_CHANNELS.includes(channel)) this.#others.report(channel, mishap);
  }
}
