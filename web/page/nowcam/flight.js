// The packets of messages that await their acknowledgement, and how many of them the link may hold.
//
// The browser's own congestion control fills a link's queue until packets are lost. Commands and the
// feedback on the picture would wait in that queue, so this window shrinks as soon as the round trip
// grows. Times are in milliseconds.

/** In bytes. The widest is 32 packets, which one acknowledgement covers with room to spare. */
const WINDOW = { least: 2200, first: 8800, most: 35200 };
/** A packet counts as at least this many bytes, which also bounds the number of small ones. */
const MIN_BYTES = 300;
/** What messages with an expiry may have beyond the window, so that a reliable channel never holds them up. */
const OVERDRAFT = 6000;
/** The window shrinks while the round trip is this far above its least. */
const MAX_QUEUE = 20;
/** The sender acknowledges within 40 ms. */
const ACK_DELAY = 50;
const LEAST_MEMORY = 30000;

/** The least of the values of the last 15 to 30 s. */
export class RecentLeast {
  #values = [Infinity, Infinity];
  #since = -Infinity;

  /** @param {number} now @param {number} value */
  push(now, value) {
    if (now - this.#since > LEAST_MEMORY / 2) [this.#values, this.#since] = [[this.#values[1], Infinity], now];
    this.#values[1] = Math.min(this.#values[1], value);
    return Math.min(...this.#values);
  }
}

export class Flight {
  bytes = 0;
  /** By their numbers. @type {Map<number, {at: number, bytes: number, onAcknowledged: (now: number) => void}>} */
  #packets = new Map();
  #window = WINDOW.first;
  #least = new RecentLeast();
  #smoothed = 0;

  /** A packet that is not acknowledged within this time counts as lost. */
  get patience() {
    return 1.25 * this.#smoothed + ACK_DELAY;
  }

  /** @param {boolean} reliable */
  hasRoom(reliable) {
    return this.bytes < this.#window + (reliable ? 0 : OVERDRAFT);
  }

  /** @param {number} now @param {number} number @param {import("./outbox.js").Load} load */
  add(now, number, { body, onAcknowledged }) {
    const bytes = Math.max(MIN_BYTES, body.length);
    this.#packets.set(number, { at: now, bytes, onAcknowledged });
    this.bytes += bytes;
  }

  /** @param {number} now @param {number} highest @param {bigint} arrived @param {number} roundTrip */
  onAcknowledgement(now, highest, arrived, roundTrip) {
    // It rises at once, so that a growing queue is not taken for loss and filled with repeats.
    this.#smoothed = Math.max(roundTrip, 0.9 * this.#smoothed + 0.1 * roundTrip);
    const hasQueue = roundTrip - this.#least.push(now, roundTrip) > MAX_QUEUE;
    for (const [number, packet] of this.#packets) {
      const behind = highest - number;
      if (behind < 0 || behind >= 64 || !((arrived >> BigInt(behind)) & 1n)) continue;
      const change = hasQueue ? -packet.bytes / 2 : this.bytes > this.#window / 2 ? packet.bytes / 4 : 0;
      this.#window = Math.min(WINDOW.most, Math.max(WINDOW.least, this.#window + change));
      this.#remove(number);
      packet.onAcknowledged(now);
    }
  }

  /** @param {number} now */
  forgetLost(now) {
    for (const [number, { at }] of this.#packets) if (now - at >= this.patience) this.#remove(number);
  }

  /** @param {number} number */
  #remove(number) {
    this.bytes -= this.#packets.get(number)?.bytes ?? 0;
    this.#packets.delete(number);
  }
}
