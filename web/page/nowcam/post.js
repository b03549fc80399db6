// The messages as a dashboard sees them. Its listeners and its channels' modes outlive a connection.
// Times are in milliseconds.

import { MAX_CHANNELS } from "./channels.js";
import { whyRefused } from "./reasons.js";
import { CHANNEL_NAME, INPUT, MAX_MESSAGE_BYTES, MAX_RELIABLE_BYTES } from "./wire.js";

const DEFAULT_EXPIRY = 250;
const MAX_EXPIRY = 60000;
/** A refusal that goes on is told this often. */
const REFUSAL_INTERVAL = 1000;

/** @typedef {{channel: string, bytes: Uint8Array, readonly text: string}} Message */
/** `reason` is a word for a program, and `text` a sentence with the cure. @typedef {{channel: string, reason: string, text: string}} Refusal */
/** @typedef {{mode?: import("./channels.js").Mode, expiry?: number}} SendOptions */

export class Post {
  /** @type {Map<string, Set<(message: Message) => void>>} */
  #listeners = new Map();
  /** @type {Map<string, import("./channels.js").Mode>} */
  #modes = new Map();
  /** When each channel's last refusal was told. @type {Map<string, {reason: string, at: number}>} */
  #told = new Map();
  #onRefusal;

  /** @param {(refusal: Refusal) => void} onRefusal */
  constructor(onRefusal) {
    this.#onRefusal = onRefusal;
  }

  /** @param {string} channel @param {(message: Message) => void} listener */
  listen(channel, listener) {
    checkName(channel);
    const listeners = this.#listeners.get(channel) ?? new Set();
    this.#listeners.set(channel, listeners.add(listener));
    return () => void listeners.delete(listener);
  }

  /** @param {import("./connection.js").Connection | null} connection @param {string} channel @param {unknown} data @param {SendOptions} options */
  send(connection, channel, data, { mode = this.#modes.get(channel) ?? "latest", expiry = DEFAULT_EXPIRY }) {
    checkName(channel);
    const [bytes, most] = [bytesOf(data), mode === "reliable" ? MAX_RELIABLE_BYTES : MAX_MESSAGE_BYTES];
    const usual = this.#modes.get(channel) ?? mode;
    if (channel === INPUT) throw new RangeError("The channel input is for driving. Use drive() and steer().");
    if (!["latest", "all", "reliable"].includes(mode)) throw new RangeError(`There is no mode “${mode}”. The modes are latest, all and reliable.`);
    if (usual !== mode) throw new RangeError(`The channel ${channel} keeps its first mode, which is ${usual}.`);
    if (!(expiry >= 1 && expiry <= MAX_EXPIRY)) throw new RangeError(`An expiry is 1 to ${MAX_EXPIRY} ms.`);
    if (bytes.length > most) throw new RangeError(`A message in the mode ${mode} has at most ${most} bytes, and this one has ${bytes.length}.`);
    if (!this.#modes.has(channel) && this.#modes.size >= MAX_CHANNELS - 1) throw new RangeError(`A page sends on at most ${MAX_CHANNELS - 1} channels.`);
    this.#modes.set(channel, mode);
    const isQueued = connection?.link.channels.push(channel, mode, bytes, performance.now() + expiry) ?? false;
    if (isQueued) connection?.pollSoon();
    else this.report(channel, { reason: connection ? "full" : "offline", value: 0 });
    return isQueued;
  }

  /** @param {string} channel */
  wants(channel) {
    return Boolean(this.#listeners.get(channel)?.size);
  }

  /** A listener runs apart from the protocol, which its exceptions then cannot disturb. @param {string} channel @param {Uint8Array} bytes */
  take(channel, bytes) {
    const message = {
      channel,
      bytes,
      get text() {
        return new TextDecoder().decode(bytes);
      },
    };
    for (const listener of this.#listeners.get(channel) ?? []) queueMicrotask(() => listener(message));
  }

  /** @param {string} channel @param {import("./channels.js").Mishap} mishap */
  report(channel, mishap) {
    const [now, refusal, told] = [performance.now(), { channel, ...whyRefused(channel, mishap) }, this.#told.get(channel)];
    const isLoss = mishap.reason === "unconfirmed" || mishap.reason === "left-out";
    if (!isLoss && told?.reason === refusal.reason && now - told.at < REFUSAL_INTERVAL) return;
    if (!isLoss) this.#told.set(channel, { reason: refusal.reason, at: now });
    queueMicrotask(() => this.#onRefusal(refusal));
  }
}

/** @param {string} channel */
function checkName(channel) {
  if (typeof channel !== "string" || !CHANNEL_NAME.test(channel)) throw new RangeError("A channel's name is 1 to 32 letters, digits and the signs _ - . /");
}

/** A copy, since the caller may use its buffer again. @param {unknown} data */
function bytesOf(data) {
  if (data instanceof ArrayBuffer) return new Uint8Array(data.slice(0));
  if (ArrayBuffer.isView(data)) return new Uint8Array(data.buffer, data.byteOffset, data.byteLength).slice();
  if (data instanceof Blob) throw new TypeError("Read a Blob first, with its arrayBuffer().");
  return new TextEncoder().encode(typeof data === "string" ? data : JSON.stringify(data));
}
