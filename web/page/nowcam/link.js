// Numbers and acknowledges the packets on the data channel. The acknowledgements also give the round
// trip and the sender's clock. Times are in milliseconds.

import { Channels } from "./channels.js";
import { Flight, RecentLeast } from "./flight.js";
import { INPUT, KIND, Reader, TICKS_A_MS, field, join, writeName, writePiece } from "./wire.js";

/** @type {import("./channels.js").Mode[]} */
const MODES = ["latest", "all", "reliable"];
const INPUT_LIFE = 250;
const MAX_HELD = 0xffff;
const HEARTBEAT = { first: 50, later: 250 };
/** With the caller's polling, an acknowledgement leaves within 40 ms. */
const ACK_INTERVAL = 20;
/** This many bytes are acknowledged at once, since the sender's congestion window may wait for them. */
const PROMPT_BYTES = 2000;
const MIN_PACKET_BYTES = 200;
/** A choice of cameras is repeated until the status shows it. */
const CHOICE_REPEAT = { first: 30, later: 250 };
/** The browser would queue without bound while the link is down. This is a quarter of a second of `input` states. */
const MAX_QUEUED_BYTES = 1500;
/** Messages wait here, where they can expire, while the browser's queue has this much. */
const MAX_QUEUED_MESSAGE_BYTES = 3600;
/** The times of sending are kept for this many packets, which is about 15 s of driving. */
const REMEMBERED = 1024;
/** How fast two quartz clocks may drift apart. */
const DRIFT = 100e-6;

/**
 * What the sender says about itself four times a second.
 * @typedef {"ok" | "no-right" | "watch-link" | "no-taker" | "hub-no-right" | "busy"} Permission
 * @typedef {"live" | "waiting" | "lost" | "paused" | "off"} CameraState
 * @typedef {{name: string, state: CameraState, frame_ms: number, camera_ms: number | null}} CameraStatus
 * @typedef {{name: string, id: string, drive: Permission, talk: Permission, line: number, video: boolean,
 *   sound: boolean, frame_ms: number, camera_ms: number | null, clock: number, rtp: number | null,
 *   cameras?: CameraStatus[], order?: number[], robot_line?: number | null,
 *   stages?: Record<string, number> | null, slow_camera?: number[] | null,
 *   hub?: "forwarded" | "reencoded" | "no-encoder" | "codec" | null}} Status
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
  leastRoundTrip = 0;
  #roundTrips = new RecentLeast();
  #pipe;
  #flight = new Flight();
  #number = 0;
  #sequence = 0;
  #sentAt = new Float64Array(REMEMBERED);
  #lastNumbered = -Infinity;
  #lastSent = -Infinity;
  #ack = { highest: 0, arrived: 0n, at: 0, bytes: 0 };
  #choice = { number: 0, tracks: [0], sends: 0, due: 0 };
  /** The sender's clock read `stamp` at our time `at`, give or take `error`. @type {{stamp: number, at: number, error: number} | null} */
  #clock = null;
  /** The sender's newest timestamp, without its wraps. */
  #stamp = 0;
  #leastTransit = new RecentLeast();

  /** @param {{bufferedAmount: number, send(packet: Uint8Array<ArrayBuffer>): void}} pipe @param {import("./channels.js").Listener} listener */
  constructor(pipe, listener) {
    this.#pipe = pipe;
    this.channels = new Channels(listener);
  }

  /** Our time at which the sender's clock read `stamp`, or null if that is not known yet. @param {number} stamp */
  timeOf(stamp) {
    return this.#clock && this.#clock.at + ((stamp - this.#clock.stamp) | 0) / TICKS_A_MS;
  }

  /** @param {number[]} tracks The cameras to take, by their places in the sender's list. */
  choose(tracks) {
    if (tracks.length > 0 && String(tracks) !== String(this.#choice.tracks)) this.#choice = { number: this.#choice.number + 1, tracks, sends: 0, due: 0 };
  }

  /** Sends all that is due. @param {number} now */
  poll(now) {
    this.#sendChoice(now);
    for (const notice of this.channels.poll(now)) this.#transmit(notice);
    this.#flight.forgetLost(now);
    // Until it has acknowledged a packet, the sender cannot tell whether a message is late.
    if (this.#clock) for (const reliable of [false, true]) this.#sendMessages(now, reliable);
    const acksWait = this.#ack.bytes < PROMPT_BYTES ? ACK_INTERVAL : 0;
    if (now - this.#lastNumbered >= (this.#clock ? HEARTBEAT.later : HEARTBEAT.first)) this.#send(now, true);
    else if (this.#ack.bytes > 0 && now - this.#lastSent >= acksWait) this.#send(now, false);
  }

  /** The next state follows within 20 ms, so this one is sent once and waits for nothing. @param {number} now @param {Uint8Array} bytes */
  sendInput(now, bytes) {
    if (this.#clock) this.#send(now, true, KIND.latest, INPUT, writePiece({ sequence: this.#sequence++, life: INPUT_LIFE, index: 0, count: 1, bytes }));
  }

  /** A malformed packet, or one of an unknown kind, is ignored. @param {number} now @param {ArrayBuffer} packet */
  receive(now, packet) {
    const reader = new Reader(new Uint8Array(packet));
    try {
      const kind = reader.number(1);
      const mode = MODES.find((it) => KIND[it] === kind);
      if (mode) this.#onMessages(now, mode, reader);
      if (kind === KIND.notice || kind === KIND.receipt) this.#onNotice(now, kind, reader);
      if (kind === KIND.status) this.#onStatus(JSON.parse(new TextDecoder().decode(reader.bytes())));
      if (kind === KIND.farewell) this.farewell = reader.number(1);
    } catch (error) {
      if (!(error instanceof RangeError || error instanceof SyntaxError)) throw error;
    }
  }

  /** A status from before the choice may happen to show it, so it is always sent twice. @param {number} now */
  #sendChoice(now) {
    const choice = this.#choice;
    const isInForce = choice.sends >= 2 && String(this.status?.order) === String(choice.tracks);
    if (choice.number === 0 || isInForce || now < choice.due) return;
    choice.due = now + (choice.sends++ === 0 ? CHOICE_REPEAT.first : CHOICE_REPEAT.later);
    this.#transmit(join([[KIND.choice], field(4, choice.number), choice.tracks]));
  }

  /** @param {number} now @param {boolean} reliable */
  #sendMessages(now, reliable) {
    while (this.#flight.hasRoom(reliable) && this.#pipe.bufferedAmount < MAX_QUEUED_MESSAGE_BYTES) {
      const load = this.channels.load(now, this.#flight.patience, reliable);
      if (!load) return;
      this.#flight.add(now, this.#number + 1, load);
      this.#send(now, true, KIND[load.mode], load.channel, load.body, true);
    }
  }

  /** @param {number} now @param {boolean} numbered @param {ArrayLike<number>} body */
  #send(now, numbered, kind = KIND.latest, channel = "", body = [], hasRoom = false) {
    if (numbered) this.#sentAt[++this.#number % REMEMBERED] = this.#lastNumbered = now;
    const { highest, arrived, at } = this.#ack;
    const times = [field(4, now * TICKS_A_MS), field(4, highest), field(8, arrived), field(2, Math.min(MAX_HELD, (now - at) * TICKS_A_MS))];
    [this.#ack.bytes, this.#lastSent] = [0, now];
    this.#transmit(join([[kind], field(4, numbered ? this.#number : 0), ...times, writeName(channel), body]), hasRoom);
  }

  /** The messages in the browser's queue do not take the place of commands. @param {Uint8Array<ArrayBuffer>} packet */
  #transmit(packet, hasRoom = false) {
    if (hasRoom || this.#pipe.bufferedAmount < MAX_QUEUED_BYTES + this.#flight.bytes) this.#pipe.send(packet);
  }

  /** @param {number} now @param {import("./channels.js").Mode} mode @param {Reader} reader */
  #onMessages(now, mode, reader) {
    const [number, stamp, acknowledged, upper, lower, held] = [4, 4, 4, 4, 4, 2].map((it) => reader.number(it));
    const channel = reader.name();
    // Only the status says who has answered. A message from before it is not acknowledged, and so comes again.
    if (channel && !this.status) return;
    if (number !== 0) this.#noteArrival(now, number, reader.left);
    const since = (this.#number - acknowledged) | 0;
    if (acknowledged !== 0 && since >= 0 && since < Math.min(REMEMBERED, this.#number) && held !== MAX_HELD) {
      this.roundTrip = Math.max(0, now - this.#sentAt[acknowledged % REMEMBERED] - held / TICKS_A_MS);
      this.leastRoundTrip = this.#roundTrips.push(now, this.roundTrip);
      this.#noteClock({ stamp, at: now - this.roundTrip / 2, error: this.roundTrip / 2 });
      this.#flight.onAcknowledgement(now, this.#number - since, (BigInt(upper) << 32n) | BigInt(lower), this.roundTrip);
    }
    this.#stamp += (stamp - this.#stamp) | 0;
    const transit = now - this.#stamp / TICKS_A_MS;
    const lateness = transit - this.#leastTransit.push(now, transit);
    if (channel) this.channels.receive(channel, mode, reader, lateness);
  }

  /** @param {number} now @param {number} kind @param {Reader} reader */
  #onNotice(now, kind, reader) {
    const [reason, value, refused, channel] = [reader.number(1), reader.number(4), reader.number(4), reader.name()];
    const offsets = kind === KIND.receipt && { done: reader.number(8), received: reader.number(8), limit: reader.number(8) };
    if (channel === INPUT) this.verdict = { reason, value, at: now };
    else this.channels.onNotice(channel, { reason, value, refused, ...offsets });
  }

  /** @param {number} now @param {number} number @param {number} bytes */
  #noteArrival(now, number, bytes) {
    const [ack, lead] = [this.#ack, (number - this.#ack.highest) | 0];
    const shift = BigInt(Math.min(64, Math.abs(lead)));
    ack.arrived = BigInt.asUintN(64, lead > 0 ? (ack.arrived << shift) | 1n : ack.arrived | (1n << shift));
    if (lead > 0) [ack.highest, ack.at] = [number, now];
    // After a gap, the sender must learn of the loss at once.
    ack.bytes += lead > 1 ? PROMPT_BYTES : Math.max(MIN_PACKET_BYTES, bytes);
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

  /** @param {Status | null} status */
  #onStatus(status) {
    if (typeof status?.id === "string" && typeof status.name === "string") this.status = status;
  }
}
