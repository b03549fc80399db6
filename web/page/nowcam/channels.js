// The data channels of one connection, in both directions. Times are in milliseconds.

import { Inbox } from "./inbox.js";
import { Outbox } from "./outbox.js";
import { StreamIn } from "./stream_in.js";
import { StreamOut } from "./stream_out.js";
import { HEADER_BYTES, INPUT, MAX_PACKET_BYTES, OWN_CHANNELS, VERDICT, writeNotice } from "./wire.js";

/** In each direction, and with `input`. */
export const MAX_CHANNELS = 32;

/** @typedef {"latest" | "all" | "reliable"} Mode */
/** The sender's verdict, or a trouble of our own with a number that belongs to it. @typedef {{reason: number | "unsent" | "full" | "offline" | "unconfirmed" | "left-out", value: number}} Mishap */
/** @typedef {{wants: (channel: string) => boolean, take: (channel: string, message: Uint8Array) => void, report: (channel: string, mishap: Mishap) => void}} Listener */

export class Channels {
  #listener;
  /** @type {Map<string, Inbox | StreamIn>} */
  #incoming = new Map();
  /** The one that has waited longest for its turn is first. @type {Map<string, Outbox | StreamOut>} */
  #outgoing = new Map();
  /** How many refusals the receipts have told of. @type {Map<string, number>} */
  #refused = new Map();

  /** @param {Listener} listener */
  constructor(listener) {
    this.#listener = listener;
  }

  /** Returns whether there was room for it. @param {string} channel @param {Mode} mode @param {Uint8Array} message @param {number} expires */
  push(channel, mode, message, expires) {
    const room = MAX_PACKET_BYTES - HEADER_BYTES - channel.length;
    const onExpired = () => this.#listener.report(channel, { reason: "unsent", value: 0 });
    const outgoing = this.#outgoing.get(channel) ?? (mode === "reliable" ? new StreamOut(room) : new Outbox(mode, room, onExpired));
    this.#outgoing.set(channel, outgoing);
    return outgoing.push(message, expires);
  }

  /** @param {string} channel */
  queued(channel) {
    return this.#outgoing.get(channel)?.queued ?? 0;
  }

  /** The next packet's load, from the reliable channels or from the others. They take turns. @param {number} now @param {number} patience @param {boolean} reliable */
  load(now, patience, reliable) {
    for (const [channel, outgoing] of this.#outgoing) {
      const load = outgoing instanceof StreamOut === reliable && outgoing.load(now, patience);
      if (!load) continue;
      this.#outgoing.delete(channel);
      this.#outgoing.set(channel, outgoing);
      return { ...load, channel, mode: /** @type {Mode} */ (outgoing.mode) };
    }
    return null;
  }

  /** Drops what has expired, and returns the notices and receipts that are due. @param {number} now */
  poll(now) {
    for (const outgoing of [...this.#outgoing.values()]) if (outgoing instanceof Outbox) outgoing.dropExpired(now);
    return [...this.#incoming].flatMap(([channel, incoming]) => {
      const notice = incoming.notice(now);
      return notice ? [writeNotice(channel, notice)] : [];
    });
  }

  /** @param {string} channel @param {Mode} mode @param {import("./wire.js").Reader} body @param {number} lateness */
  receive(channel, mode, body, lateness) {
    const hasPlace = this.#incoming.size < MAX_CHANNELS + OWN_CHANNELS.filter((it) => it === channel || this.#incoming.has(it)).length;
    if (!this.#incoming.has(channel) && hasPlace && (channel !== INPUT || mode === "latest")) {
      /** @type {import("./inbox.js").Taker} */
      const taker = {
        wants: () => this.#listener.wants(channel),
        take: (message) => this.#listener.take(channel, message),
        missed: (value) => this.#listener.report(channel, { reason: "left-out", value }),
      };
      this.#incoming.set(channel, mode === "reliable" ? new StreamIn(taker) : new Inbox(mode, taker));
    }
    const incoming = this.#incoming.get(channel);
    if (incoming?.mode !== mode) return;
    if (incoming instanceof StreamIn) incoming.receive(body.number(8), body.bytes());
    else for (const piece of body.pieces()) incoming.receive(piece, lateness);
  }

  /** @param {string} channel @param {import("./wire.js").Notice | import("./wire.js").Receipt} notice */
  onNotice(channel, notice) {
    const outgoing = this.#outgoing.get(channel);
    if (!outgoing) return;
    if ("done" in notice && outgoing instanceof StreamOut) {
      outgoing.onReceipt(notice);
      // A receipt goes on naming the last refusal, however long ago that was.
      if (notice.refused <= (this.#refused.get(channel) ?? 0)) return;
      this.#refused.set(channel, notice.refused);
    }
    if (notice.reason !== VERDICT.taken) this.#listener.report(channel, notice);
  }

  /** The connection has ended. */
  close() {
    const outgoing = [...this.#outgoing];
    this.#outgoing.clear();
    for (const [channel, it] of outgoing) {
      if (it instanceof StreamOut && it.unconfirmed > 0) this.#listener.report(channel, { reason: "unconfirmed", value: it.unconfirmed });
    }
  }
}
