// Keeps a connection to one sender going, and plays its picture and sound. Times are in milliseconds.

import { Connection, sleep } from "./connection.js";
import { Picture } from "./picture.js";
import { TROUBLE, anotherSender, whyNotConnected } from "./reasons.js";

const RETRY = { first: 250, longest: 3000 };
/** The sender's reasons for ending a session. */
const FAREWELL = { displaced: 1, keyRemoved: 2 };

export class Session {
  /** The connection whose stream is playing. @type {Connection | null} */
  connection = null;
  /** The picture on the screen. It outlives its connection. @type {Picture | null} */
  picture = null;
  /** Why there is no stream. @type {import("./reasons.js").Trouble | null} */
  trouble = TROUBLE.connecting;
  /** The last status of the sender that was first reached. @type {import("./link.js").Status | null} */
  sender = null;
  /** @type {Connection | null} */
  #attempt = null;
  #video;
  #audio;
  #onStranger;

  /** @param {HTMLVideoElement} video @param {HTMLAudioElement} audio @param {() => void} onStranger Called when another sender answers. */
  constructor(video, audio, onStranger) {
    this.#video = video;
    this.#audio = audio;
    this.#onStranger = onStranger;
  }

  /** What the sender says of itself, while we are connected to it. */
  get status() {
    return this.connection?.link.status ?? null;
  }

  /** @param {string} token */
  async run(token) {
    if (!/^[\w.-]+$/.test(token)) return void (this.trouble = TROUBLE.badLink);
    for (let wait = RETRY.first; ; wait = Math.min(2 * wait, RETRY.longest)) {
      try {
        const attempt = (this.#attempt = new Connection(token, () => this.#onChange(attempt)));
        await attempt.run();
        this.trouble = this.#whyEnded(attempt);
      } catch (error) {
        this.trouble = whyNotConnected(error);
      }
      if (this.connection) wait = RETRY.first;
      if (this.trouble === TROUBLE.badLink) this.#clearPicture();
      await this.leave();
      await sleep(wait);
    }
  }

  /** Ends the present connection. `run` then makes a new one, unless the page is being closed. */
  async leave() {
    const attempt = this.#attempt;
    this.connection = this.#attempt = null;
    // Closing would put a black picture in place of the last one.
    this.picture?.stop();
    this.#video.pause();
    await attempt?.close();
  }

  /** @param {Connection} attempt */
  #onChange(attempt) {
    if (attempt !== this.#attempt) return;
    const status = attempt.link.status;
    if (this.#isStranger(status)) {
      this.#onStranger();
      return void attempt.close();
    }
    // After the first connection, nothing plays until we know who has answered.
    if (!this.connection && (status || !this.sender)) this.#play(attempt);
    this.sender = status ?? this.sender;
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
    if (link.status || (this.connection && this.picture?.shownAt)) return TROUBLE.reconnecting;
    return wasReached ? TROUBLE.unsteady : TROUBLE.blocked;
  }

  /** Picture and sound play in separate elements, so that the picture never waits for the sound. @param {Connection} connection */
  #play(connection) {
    [this.connection, this.trouble] = [connection, null];
    this.#video.srcObject = new MediaStream([connection.video.receiver.track]);
    this.#audio.srcObject = new MediaStream([connection.audio.receiver.track]);
    this.picture = new Picture(this.#video, connection.video.receiver, connection.link);
    this.#video.play().catch(() => {});
    // Most browsers play sound only after a click.
    this.#audio.play().catch((error) => error.name === "NotAllowedError" && (this.#audio.muted = true));
  }

  #clearPicture() {
    this.picture?.stop();
    this.picture = this.#video.srcObject = null;
  }
}
