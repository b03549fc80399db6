// Keeps a connection to one sender going. Times are in milliseconds.

import { Connection, PROBE, probe, sleep } from "./connection.js";
import { TROUBLE, anotherSender, whyNotConnected } from "./reasons.js";
import { SERVED_CAMERAS } from "./served.js";

const RETRY = { first: 250, longest: 3000 };
/** The sender's reasons for ending a session. */
const FAREWELL = { displaced: 1, keyRemoved: 2 };

/**
 * @typedef {object} Owner
 * @property {import("./choice.js").Choice} choice
 * @property {import("./screens.js").Screens} screens
 * @property {import("./channels.js").Listener} post
 * @property {() => void} onChange Called when a stream starts or ends.
 * @property {() => void} onClosed Called when a connection has ended.
 * @property {() => void} onStranger Called when another sender answers.
 */

export class Session {
  /** The connection whose stream is playing. @type {Connection | null} */
  connection = null;
  /** Why there is no stream. @type {import("./reasons.js").Trouble | null} */
  trouble = TROUBLE.connecting;
  /** The last status of the sender that was first reached. @type {import("./link.js").Status | null} */
  sender = null;
  /** @type {Connection | null} */
  #attempt = null;
  #places = SERVED_CAMERAS;
  #isClosed = false;
  #owner;

  /** @param {Owner} owner */
  constructor(owner) {
    this.#owner = owner;
  }

  /** What the sender says of itself, while we are connected to it. */
  get status() {
    return this.connection?.link.status ?? null;
  }

  /** @param {import("./address.js").Address} address */
  async run(address) {
    if (!/^[\w.-]+$/.test(address.token)) return void (this.trouble = TROUBLE.badLink);
    for (let wait = RETRY.first; !this.#isClosed; wait = Math.min(2 * wait, RETRY.longest)) {
      const [trouble, places] = [await this.#connect(address), this.#attempt?.cameras.length ?? 0];
      if (this.#isClosed) return;
      // The sender has more cameras than when it served this module, or another sender served it.
      const needsPlaces = places > this.#places;
      this.#places = Math.max(this.#places, places);
      if (!needsPlaces) this.trouble = trouble;
      if (this.connection) wait = RETRY.first;
      if (this.trouble === TROUBLE.badLink) this.#owner.screens.clear();
      await this.leave();
      if (!needsPlaces) await this.#pause(address, wait);
    }
  }

  /** While the sender is away, the pause ends as soon as it is back. @param {import("./address.js").Address} address @param {number} time */
  async #pause({ whep, token }, time) {
    const [end, ended] = [performance.now() + time, sleep(time)];
    const isAway = this.trouble?.[0] === TROUBLE.unreachable[0] || this.trouble === TROUBLE.offline;
    while (isAway && !this.#isClosed && performance.now() + PROBE.interval < end) {
      await sleep(PROBE.interval);
      if ((await Promise.race([probe(whep, token), ended])) === 204) return;
    }
    await ended;
  }

  /** Tells the sender of the present choice of cameras. */
  choose() {
    const attempt = this.#attempt;
    attempt?.link.choose(this.#owner.choice.among(attempt.cameras).map((it) => attempt.cameras.indexOf(it)));
    attempt?.pollSoon();
  }

  /** Ends the present connection. `run` then makes a new one, unless the page is being closed. */
  async leave() {
    const attempt = this.#attempt;
    this.connection = this.#attempt = null;
    this.#owner.screens.freeze();
    const closed = attempt?.close();
    this.#owner.onClosed();
    this.#owner.onChange();
    await closed;
  }

  close() {
    [this.#isClosed, this.trouble] = [true, TROUBLE.closed];
    return this.leave();
  }

  /** Resolves when the connection has ended, with the reason. @param {import("./address.js").Address} address */
  async #connect(address) {
    try {
      const attempt = (this.#attempt = new Connection(address, this.#places, this.#owner.post, () => this.#onChange(attempt)));
      await attempt.run(() => this.choose());
      return this.#whyEnded(attempt);
    } catch (error) {
      return whyNotConnected(error);
    }
  }

  /** @param {Connection} attempt */
  #onChange(attempt) {
    if (attempt !== this.#attempt) return;
    const status = attempt.link.status;
    if (this.#isStranger(status)) {
      this.#owner.onStranger();
      return void attempt.close();
    }
    // After the first connection, nothing plays until we know who has answered.
    const starts = !this.connection && (status || !this.sender);
    const isNews = starts || (status && !this.sender);
    if (starts) [this.connection, this.trouble, this.#owner.choice.names] = [attempt, null, attempt.cameras];
    this.sender = status ?? this.sender;
    if (isNews) this.#owner.onChange();
  }

  /** @param {import("./link.js").Status | null} status */
  #isStranger(status) {
    return status !== null && this.sender !== null && status.id !== this.sender.id;
  }

  /** @param {Connection} attempt */
  #whyEnded({ link, wasReached }) {
    if (this.sender && link.status && this.#isStranger(link.status)) return anotherSender(this.sender, link.status);
    if (link.farewell === FAREWELL.keyRemoved) return TROUBLE.badLink;
    if (link.farewell === FAREWELL.displaced) return TROUBLE.displaced;
    if (link.status || (this.connection && this.#owner.screens.pictureOf(this.#owner.choice.order[0])?.shownAt)) return TROUBLE.reconnecting;
    return wasReached ? TROUBLE.unsteady : TROUBLE.blocked;
  }
}
