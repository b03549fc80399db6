// One channel's messages on their way in, in the modes `latest` and `all`. Each is passed on at most
// once, and never after its expiry. Times are in milliseconds.

import { MAX_MESSAGE_BYTES, VERDICT, join } from "./wire.js";

/** How many large messages may wait for their missing pieces. The oldest gives way. */
const MAX_PARTIAL = 8;
/** In the mode `all`, a message that this many others have overtaken is given up. */
const REMEMBERED = 16384;
const NOTICE_INTERVAL = 250;

/** Where a channel's messages go. @typedef {{wants: () => boolean, take: (message: Uint8Array) => void, missed: (count: number) => void}} Taker */

export class Inbox {
  #taker;
  /** The highest sequence number that is done with. */
  #newest = -1;
  /** The numbers that are done with, each at its remainder. Under `latest` there is room for the newest alone. */
  #done;
  /** @type {Map<number, {pieces: Map<number, Uint8Array>, bytes: number}>} */
  #partial = new Map();
  #refused = 0;
  #told = { refused: 0, at: -Infinity };

  /** @param {"latest" | "all"} mode @param {Taker} taker */
  constructor(mode, taker) {
    this.mode = mode;
    this.#taker = taker;
    this.#done = new Float64Array(mode === "all" ? REMEMBERED : 1).fill(-1);
  }

  /** @param {import("./wire.js").Piece} piece @param {number} lateness How much longer it has taken than the quickest packet. */
  receive(piece, lateness) {
    const sequence = this.#newest + ((piece.sequence - this.#newest) | 0);
    const place = sequence % this.#done.length;
    if (sequence < 0 || sequence <= this.#newest - this.#done.length || this.#done[place] === sequence) return;
    const [isInTime, isWanted] = [lateness <= piece.life, this.#taker.wants()];
    const message = isInTime && isWanted && this.#assemble(sequence, piece);
    if (message === null) return;
    this.#partial.delete(sequence);
    [this.#done[place], this.#newest] = [sequence, Math.max(this.#newest, sequence)];
    if (message) this.#taker.take(message);
    else if (!isWanted) this.#refused++;
  }

  /** Tells the sender that nobody listens, so that it spares the link. @param {number} now @returns {import("./wire.js").Notice | null} */
  notice(now) {
    if (this.#refused === this.#told.refused || now - this.#told.at < NOTICE_INTERVAL) return null;
    this.#told = { refused: this.#refused, at: now };
    return { reason: VERDICT.noTaker, value: 0, refused: this.#refused };
  }

  /** The message, null while pieces are missing, or false if it is too large. @param {number} sequence @param {import("./wire.js").Piece} piece */
  #assemble(sequence, { index, count, bytes }) {
    const partial = this.#partial.get(sequence) ?? { pieces: new Map(), bytes: 0 };
    if (!partial.pieces.has(index)) {
      partial.pieces.set(index, bytes.slice());
      partial.bytes += bytes.length;
    }
    if (partial.bytes > MAX_MESSAGE_BYTES) return false;
    if (partial.pieces.size >= count) return join([...partial.pieces].sort(([a], [b]) => a - b).map(([, it]) => it));
    this.#partial.set(sequence, partial);
    if (this.#partial.size > MAX_PARTIAL) this.#partial.delete(Math.min(...this.#partial.keys()));
    return null;
  }
}
