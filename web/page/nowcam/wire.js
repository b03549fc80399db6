// The packets on the data channel, whose layout is in docs/protocol.md under "Data channels".

/** Each packet's first byte. */
export const KIND = { latest: 0xc0, notice: 0xc1, status: 0xc2, farewell: 0xc3, choice: 0xc4, all: 0xc5, reliable: 0xc6, receipt: 0xc7 };
export const VERDICT = { taken: 0, noTaker: 3, tooLarge: 7 };
export const INPUT = "input";
export const CHANNEL_NAME = /^[\w./-]{1,32}$/;
/** For requests and their replies, and for snapshots. */
export const OWN_CHANNELS = ["@camera", "@snapshot"];
export const HEADER_BYTES = 24;
export const PIECE_HEADER_BYTES = 12;
/** With the headers of SCTP and DTLS, a packet of this size still fits one datagram. */
export const MAX_PACKET_BYTES = 1100;
export const MAX_MESSAGE_BYTES = 60000;
export const MAX_RELIABLE_BYTES = 2 ** 24;
/** How far a reliable stream may run ahead of its reader. */
export const STREAM_WINDOW = 2 ** 19;
export const TICKS_A_MS = 10;
const MAX_PIECES = 512;

/** A message, or a part of a large one. `life` is the milliseconds that it had left when it was sent. */
/** @typedef {{sequence: number, life: number, index: number, count: number, bytes: Uint8Array}} Piece */
/** Why a channel's last refused message was refused, and how many have been. @typedef {{reason: number, value: number, refused: number}} Notice */
/** Offsets in a reliable stream. @typedef {Notice & {done: number, received: number, limit: number}} Receipt */

/** Reads big-endian fields, and throws a `RangeError` at the packet's end. */
export class Reader {
  #rest;

  /** @param {Uint8Array} packet */
  constructor(packet) {
    this.#rest = packet;
  }

  get left() {
    return this.#rest.length;
  }

  bytes(length = this.left) {
    if (length > this.left) throw new RangeError("the packet is cut short");
    const bytes = this.#rest.subarray(0, length);
    this.#rest = this.#rest.subarray(length);
    return bytes;
  }

  /** It is exact up to 2^53, which no stream reaches. @param {number} length */
  number(length) {
    return this.bytes(length).reduce((sum, byte) => 256 * sum + byte, 0);
  }

  /** A channel's name, which may be empty. */
  name() {
    const name = String.fromCharCode(...this.bytes(this.number(1)));
    if (name && !CHANNEL_NAME.test(name) && !OWN_CHANNELS.includes(name)) throw new RangeError("this is no channel's name");
    return name;
  }

  /** @returns {Piece[]} */
  pieces() {
    const pieces = [];
    while (this.left > 0) {
      const [sequence, life, index, count, length] = [4, 2, 2, 2, 2].map((it) => this.number(it));
      if (index >= count || count > MAX_PIECES) throw new RangeError("there is no such piece");
      pieces.push({ sequence, life, index, count, bytes: this.bytes(length) });
    }
    return pieces;
  }
}

/** A big-endian number, which wraps if it is too large. @param {number} length @param {number | bigint} value */
export function field(length, value) {
  const bytes = new Uint8Array(8);
  new DataView(bytes.buffer).setBigUint64(0, typeof value === "bigint" ? value : BigInt(Math.floor(value)));
  return bytes.subarray(8 - length);
}

/** @param {ArrayLike<number>[]} parts */
export function join(parts) {
  const joined = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  let at = 0;
  for (const part of parts) {
    joined.set(part, at);
    at += part.length;
  }
  return joined;
}

/** @param {string} name */
export function writeName(name) {
  return join([[name.length], new TextEncoder().encode(name)]);
}

/** @param {Piece} piece */
export function writePiece({ sequence, life, index, count, bytes }) {
  return join([field(4, sequence), ...[life, index, count, bytes.length].map((it) => field(2, it)), bytes]);
}

/** @param {string} channel @param {Notice | Receipt} notice */
export function writeNotice(channel, notice) {
  const offsets = "done" in notice ? [notice.done, notice.received, notice.limit] : [];
  const start = [offsets.length > 0 ? KIND.receipt : KIND.notice, notice.reason];
  return join([start, field(4, notice.value), field(4, notice.refused), writeName(channel), ...offsets.map((it) => field(8, it))]);
}
