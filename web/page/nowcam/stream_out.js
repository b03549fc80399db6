// A `reliable` channel on its way out. Each message is kept until the sender's receipt says that it
// is done with. Times are in milliseconds.

import { MAX_RELIABLE_BYTES, STREAM_WINDOW, field, join } from "./wire.js";

const MAX_MESSAGES = 4096;
/** The largest message can wait behind another such. */
const MAX_BYTES = 2 * (MAX_RELIABLE_BYTES + 4);
const OFFSET_BYTES = 8;
/** With nothing to send, an empty segment asks for a receipt this often. */
const ASKING_INTERVAL = 250;
/** An acknowledged segment is sent again all the same if no receipt has covered it for this long. */
const DOUBT = 5000;

export class StreamOut {
  mode = "reliable";
  /** Each has its length before it, and ends at `end` in the stream. @type {{bytes: Uint8Array, end: number}[]} */
  #messages = [];
  /** What has been sent, and no receipt covers. @type {{start: number, end: number, due: number}[]} */
  #segments = [];
  /** Offsets: the stream's end, the first byte that has never been sent, and those of the receipts. */
  #end = 0;
  #next = 0;
  #done = 0;
  #limit = STREAM_WINDOW;
  #sentAt = -Infinity;
  #room;

  /** @param {number} room The most bytes of a load. */
  constructor(room) {
    this.#room = room - OFFSET_BYTES;
  }

  /** The bytes that the sender has not confirmed. */
  get queued() {
    return this.#end - this.#done;
  }

  /** How many messages those are. */
  get unconfirmed() {
    return this.#messages.length;
  }

  /** Returns whether there was room for it. @param {Uint8Array} message */
  push(message) {
    if (this.#messages.length >= MAX_MESSAGES || this.queued + 4 + message.length > MAX_BYTES) return false;
    const bytes = join([field(4, message.length), message]);
    this.#messages.push({ bytes, end: (this.#end += bytes.length) });
    return true;
  }

  /** @param {import("./wire.js").Receipt} receipt */
  onReceipt({ done, received, limit }) {
    if (done > received || received > this.#end) return;
    [this.#done, this.#next, this.#limit] = [Math.max(this.#done, done), Math.max(this.#next, received), Math.max(this.#limit, limit)];
    this.#messages = this.#messages.filter((it) => it.end > done);
    this.#segments = this.#segments.filter((it) => it.end > received);
    for (const segment of this.#segments) segment.start = Math.max(segment.start, received);
  }

  /** @param {number} now @param {number} patience The wait for an acknowledgement. @returns {import("./outbox.js").Load | null} */
  load(now, patience) {
    const lost = this.#segments.find((it) => now >= it.due);
    const segment = lost ?? { start: this.#next, end: Math.min(this.#next + this.#room, this.#end, this.#limit), due: 0 };
    segment.end = Math.max(segment.start, segment.end);
    if (segment.start === segment.end && (this.queued === 0 || now - this.#sentAt < ASKING_INTERVAL)) return null;
    if (!lost && segment.end > segment.start) this.#segments.push(segment);
    [this.#next, this.#sentAt, segment.due] = [Math.max(this.#next, segment.end), now, now + patience];
    const parts = this.#messages
      .filter(({ bytes, end }) => end > segment.start && end - bytes.length < segment.end)
      .map(({ bytes, end }) => bytes.subarray(Math.max(0, segment.start - end + bytes.length), segment.end - end + bytes.length));
    return { body: join([field(OFFSET_BYTES, segment.start), ...parts]), onAcknowledged: (at) => (segment.due = at + DOUBT) };
  }
}
