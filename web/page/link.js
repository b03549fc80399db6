// The packets on the data channel, whose layout is in docs/protocol.md under "Data channels". Their
// acknowledgements also give the round trip and the sender's clock. Times are in milliseconds.

const [MESSAGES, NOTICE, STATUS, FAREWELL] = [0xc0, 0xc1, 0xc2, 0xc3];
const HEADER_BYTES = 24;
const PIECE_HEADER_BYTES = 12;
const NOTICE_BYTES = 11;
const INPUT = "input";
const INPUT_LIFE = 250;
const TICKS_A_MS = 10;
const MAX_HELD = 0xffff;
const HEARTBEAT = { first: 50, later: 250 };
/** With the caller's polling, an acknowledgement leaves within 40 ms. */
const ACK_INTERVAL = 20;
/** The times of sending are kept for this many packets, which is about 15 s of driving. */
const REMEMBERED = 1024;
/** How fast two quartz clocks may drift apart. */
const DRIFT = 100e-6;

/**
 * What the sender says about itself four times a second.
 * @typedef {"ok" | "no-right" | "watch-link" | "no-taker"} Permission
 * @typedef {{name: string, id: string, drive: Permission, talk: Permission, line: number, video: boolean,
 *   sound: boolean, frame_ms: number, camera_ms: number | null, clock: number, rtp: number | null}} Status
 */

/** What the robot did with our `input` states, and when we learned it. @typedef {{reason: number, value: number, at: number}} Verdict */

export class Link {
  /** @type {Status | null} */
  status = null;
  /** @type {Verdict | null} */
  verdict = null;
  /** Why the sender is ending the session, or 0. */
  farewell = 0;
  roundTrip = 0;
  #transmit;
  #number = 0;
  #sequence = 0;
  #sentAt = new Float64Array(REMEMBERED);
  #lastNumbered = -Infinity;
  #lastSent = -Infinity;
  #ack = { highest: 0, arrived: 0n, at: 0, isDue: false };
  /** The sender's clock read `stamp` at our time `at`, give or take `error`. @type {{stamp: number, at: number, error: number} | null} */
  #clock = null;

  /** @param {(packet: ArrayBuffer) => void} transmit */
  constructor(transmit) {
    this.#transmit = transmit;
  }

  /** Our time at which the sender's clock read `stamp`, or null if that is not known yet. @param {number} stamp */
  timeOf(stamp) {
    return this.#clock && this.#clock.at + ((stamp - this.#clock.stamp) | 0) / TICKS_A_MS;
  }

  /** Sends a heartbeat or an acknowledgement, if one is due. @param {number} now */
  poll(now) {
    if (now - this.#lastNumbered >= (this.#clock ? HEARTBEAT.later : HEARTBEAT.first)) this.#send(now, true);
    else if (this.#ack.isDue && now - this.#lastSent >= ACK_INTERVAL) this.#send(now, false);
  }

  /** Until it has acknowledged a packet, the sender cannot tell whether a message is late. @param {number} now @param {Uint8Array} message */
  sendInput(now, message) {
    if (!this.#clock) return;
    const body = new Uint8Array(INPUT.length + PIECE_HEADER_BYTES + message.length);
    const piece = new DataView(body.buffer, INPUT.length);
    new TextEncoder().encodeInto(INPUT, body);
    piece.setUint32(0, this.#sequence++);
    [INPUT_LIFE, 0, 1, message.length].forEach((field, index) => piece.setUint16(4 + 2 * index, field));
    body.set(message, INPUT.length + PIECE_HEADER_BYTES);
    this.#send(now, true, body);
  }

  /** A malformed packet, or one of an unknown kind, is ignored. @param {number} now @param {ArrayBuffer} packet */
  receive(now, packet) {
    const [view, length] = [new DataView(packet), packet.byteLength];
    const textFrom = (/** @type {number} */ start) => new TextDecoder().decode(packet.slice(start));
    const kind = length < 2 ? 0 : view.getUint8(0);
    if (kind === MESSAGES && length >= HEADER_BYTES) this.#onHeader(now, view);
    if (kind === NOTICE && textFrom(NOTICE_BYTES) === INPUT) this.verdict = { reason: view.getUint8(1), value: view.getUint32(2), at: now };
    if (kind === STATUS) this.#onStatus(textFrom(1));
    if (kind === FAREWELL) this.farewell = view.getUint8(1);
  }

  /** @param {number} now @param {boolean} numbered @param {Uint8Array} [body] The channel's name and a piece. */
  #send(now, numbered, body) {
    const packet = new Uint8Array(HEADER_BYTES + (body?.length ?? 0));
    const header = new DataView(packet.buffer);
    if (numbered) this.#sentAt[++this.#number % REMEMBERED] = this.#lastNumbered = now;
    header.setUint8(0, MESSAGES);
    header.setUint32(1, numbered ? this.#number : 0);
    header.setUint32(5, now * TICKS_A_MS);
    header.setUint32(9, this.#ack.highest);
    header.setBigUint64(13, this.#ack.arrived);
    header.setUint16(21, Math.min(MAX_HELD, (now - this.#ack.at) * TICKS_A_MS));
    header.setUint8(23, body ? INPUT.length : 0);
    packet.set(body ?? [], HEADER_BYTES);
    [this.#ack.isDue, this.#lastSent] = [false, now];
    this.#transmit(packet.buffer);
  }

  /** @param {number} now @param {DataView} header */
  #onHeader(now, header) {
    const [number, stamp, acknowledged, held] = [header.getUint32(1), header.getUint32(5), header.getUint32(9), header.getUint16(21)];
    if (number !== 0) this.#noteArrival(now, number);
    const since = this.#number - acknowledged;
    if (acknowledged === 0 || since < 0 || since >= REMEMBERED || held === MAX_HELD) return;
    this.roundTrip = Math.max(0, now - this.#sentAt[acknowledged % REMEMBERED] - held / TICKS_A_MS);
    this.#noteClock({ stamp, at: now - this.roundTrip / 2, error: this.roundTrip / 2 });
  }

  /** @param {number} now @param {number} number */
  #noteArrival(now, number) {
    const [ack, lead] = [this.#ack, (number - this.#ack.highest) | 0];
    const shift = BigInt(Math.min(64, Math.abs(lead)));
    ack.arrived = BigInt.asUintN(64, lead > 0 ? (ack.arrived << shift) | 1n : ack.arrived | (1n << shift));
    if (lead > 0) [ack.highest, ack.at] = [number, now];
    ack.isDue = true;
  }

  /**
   * Keeps the sample with the least error, as NTP does, so that a lasting delay is not taken for a
   * difference between the clocks. Two samples contradict each other only if a clock has jumped.
   * @param {{stamp: number, at: number, error: number}} sample
   */
  #noteClock(sample) {
    const oldError = this.#clock ? this.#clock.error + DRIFT * (sample.at - this.#clock.at) : Infinity;
    const disagreement = Math.abs(sample.at - (this.timeOf(sample.stamp) ?? 0));
    if (sample.error <= oldError || disagreement > sample.error + oldError + ACK_INTERVAL) this.#clock = sample;
  }

  /** @param {string} text */
  #onStatus(text) {
    try {
      const status = JSON.parse(text);
      if (typeof status.id === "string" && typeof status.name === "string") this.status = status;
    } catch {
      // The next status comes soon.
    }
  }
}
