// One channel's messages on their way out, in the modes `latest` and `all`. Each piece is sent again
// until it is acknowledged, or its message expires. Times are in milliseconds.

import { PIECE_HEADER_BYTES, join, writePiece } from "./wire.js";

const MAX_MESSAGES = 4096;
const MAX_BYTES = 512000;
/** A small message is repeated once without waiting for a round trip. 50 commands a second need no such repeat. */
const BLIND_REPEAT = 25;
const SMALL_BYTES = 500;

/** What follows the channel's name in a packet, and what to do when that is acknowledged. @typedef {{body: Uint8Array, onAcknowledged: (now: number) => void}} Load */
/** A piece is next sent at `due`, which is infinite once it has arrived. @typedef {{due: number, sends: number}} Progress */
/** @typedef {{sequence: number, bytes: Uint8Array, expires: number, pieces: Progress[]}} Queued */

export class Outbox {
  /** The bytes of the messages that have neither arrived nor expired. */
  queued = 0;
  /** @type {Queued[]} */
  #messages = [];
  #sequence = 0;
  #room;
  #onExpired;

  /** @param {"latest" | "all"} mode @param {number} room The most bytes of a load. @param {() => void} onExpired Called for a message that never left whole. */
  constructor(mode, room, onExpired) {
    this.mode = mode;
    this.#room = room;
    this.#onExpired = onExpired;
  }

  /** Returns whether there was room for it. @param {Uint8Array} bytes @param {number} expires */
  push(bytes, expires) {
    const isFull = () => this.#messages.length >= MAX_MESSAGES || this.queued + bytes.length > MAX_BYTES;
    while (this.mode === "latest" && isFull()) this.queued -= this.#messages.shift()?.bytes.length ?? 0;
    if (isFull()) return false;
    const count = Math.max(1, Math.ceil(bytes.length / (this.#room - PIECE_HEADER_BYTES)));
    this.#messages.push({ sequence: this.#sequence++, bytes, expires, pieces: Array.from({ length: count }, () => ({ due: 0, sends: 0 })) });
    this.queued += bytes.length;
    return true;
  }

  /** @param {number} now */
  dropExpired(now) {
    const isUnsent = this.#messages.some((it) => now >= it.expires && it.pieces.some(({ sends }) => sends === 0));
    this.#keep((it) => now < it.expires);
    if (isUnsent) this.#onExpired();
  }

  /** The pieces that are due, oldest first. @param {number} now @param {number} patience The wait for an acknowledgement. @returns {Load | null} */
  load(now, patience) {
    const size = this.#room - PIECE_HEADER_BYTES;
    /** @type {Progress[]} */
    const chosen = [];
    const parts = [];
    let room = this.#room;
    for (const { message, piece, index } of this.#due(now)) {
      const { sequence, expires, pieces } = message;
      const bytes = message.bytes.subarray(index * size, (index + 1) * size);
      room -= PIECE_HEADER_BYTES + bytes.length;
      if (room < 0) break;
      parts.push(writePiece({ sequence, life: expires - now, index, count: pieces.length, bytes }));
      piece.due = now + (piece.sends++ === 0 && message.bytes.length <= SMALL_BYTES ? BLIND_REPEAT : patience);
      chosen.push(piece);
    }
    return parts.length > 0 ? { body: join(parts), onAcknowledged: () => this.#onArrived(chosen) } : null;
  }

  /** @param {number} now */
  *#due(now) {
    // Under a flood each message would wait until it had all but expired, so it gives way to the newest.
    const newest = this.mode === "latest" && this.#messages.at(-1);
    for (const message of this.#messages) {
      const givesWay = newest && newest.expires - now > 2 * (message.expires - now) && message.pieces[0].sends === 0;
      if (givesWay || now >= message.expires) continue;
      for (const [index, piece] of message.pieces.entries()) if (now >= piece.due) yield { message, piece, index };
    }
  }

  /** @param {Progress[]} pieces */
  #onArrived(pieces) {
    for (const piece of pieces) piece.due = Infinity;
    const isWhole = (/** @type {Queued} */ it) => it.pieces.every(({ due }) => due === Infinity);
    // Under `latest` the sender takes no message that is older than one that it has.
    const newest = this.mode === "latest" ? (this.#messages.filter(isWhole).at(-1)?.sequence ?? -1) : -1;
    this.#keep((it) => it.sequence > newest && !isWhole(it));
  }

  /** @param {(message: Queued) => boolean} stays */
  #keep(stays) {
    this.#messages = this.#messages.filter(stays);
    this.queued = this.#messages.reduce((sum, it) => sum + it.bytes.length, 0);
  }
}
