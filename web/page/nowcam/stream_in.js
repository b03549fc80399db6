// A `reliable` channel on its way in: one stream of bytes, in which each message follows its length.
// Times are in milliseconds.

import { MAX_RELIABLE_BYTES, Reader, STREAM_WINDOW, VERDICT } from "./wire.js";

const LENGTH_BYTES = 4;
/** A length from here up has no message after it, and counts those that the sender has left out. */
const LEFT_OUT = 2 ** 31;
const RECEIPT_INTERVAL = 20;

export class StreamIn {
  mode = "reliable";
  #taker;
  /** The bytes that wait behind a gap, and a 1 for each that has come. Each is at its offset's remainder. */
  #ring = new Uint8Array(STREAM_WINDOW);
  #arrived = new Uint8Array(STREAM_WINDOW);
  #receipt = { reason: VERDICT.taken, value: 0, refused: 0, done: 0, received: 0, limit: 0 };
  /** The length or the message that is being read. */
  #part = { bytes: new Uint8Array(LENGTH_BYTES), filled: 0, isLength: true };
  #receiptIsDue = false;
  #toldAt = -Infinity;

  /** @param {import("./inbox.js").Taker} taker */
  constructor(taker) {
    this.#taker = taker;
  }

  /** @param {number} offset @param {Uint8Array} bytes */
  receive(offset, bytes) {
    this.#receiptIsDue = true;
    const receipt = this.#receipt;
    const [first, last] = [Math.max(0, receipt.received - offset), Math.min(bytes.length, receipt.received + STREAM_WINDOW - offset)];
    for (let index = first; index < last; index++) {
      this.#ring[(offset + index) % STREAM_WINDOW] = bytes[index];
      this.#arrived[(offset + index) % STREAM_WINDOW] = 1;
    }
    while (this.#arrived[receipt.received % STREAM_WINDOW]) {
      const [part, place] = [this.#part, receipt.received++ % STREAM_WINDOW];
      this.#arrived[place] = 0;
      part.bytes[part.filled++] = this.#ring[place];
      while (this.#part.filled === this.#part.bytes.length) this.#finishPart();
    }
  }

  /** @param {number} now @returns {import("./wire.js").Receipt | null} */
  notice(now) {
    if (!this.#receiptIsDue || now - this.#toldAt < RECEIPT_INTERVAL) return null;
    [this.#receiptIsDue, this.#toldAt] = [false, now];
    return { ...this.#receipt, limit: this.#receipt.received + STREAM_WINDOW };
  }

  #finishPart() {
    const { bytes, isLength } = this.#part;
    this.#part = { bytes: new Uint8Array(LENGTH_BYTES), filled: 0, isLength: true };
    const length = isLength ? new Reader(bytes).number(LENGTH_BYTES) : 0;
    if (length >= LEFT_OUT) this.#taker.missed(length - LEFT_OUT);
    else if (length > MAX_RELIABLE_BYTES) this.#refuse(length, VERDICT.tooLarge, MAX_RELIABLE_BYTES);
    else if (!this.#taker.wants()) this.#refuse(length, VERDICT.noTaker, 0);
    else if (isLength) return void (this.#part = { bytes: new Uint8Array(length), filled: 0, isLength: false });
    else this.#taker.take(bytes);
    this.#receipt.done = this.#receipt.received;
  }

  /** Skips the rest of a message, which the sender then does not send. @param {number} length @param {number} reason @param {number} value */
  #refuse(length, reason, value) {
    const { received, refused } = this.#receipt;
    for (let index = 0; index < Math.min(length, STREAM_WINDOW); index++) this.#arrived[(received + index) % STREAM_WINDOW] = 0;
    Object.assign(this.#receipt, { reason, value, refused: refused + 1, received: received + length });
  }
}
