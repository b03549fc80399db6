// One WHEP session with the sender, and the data channel on it. Times are in milliseconds.

import { Meter } from "./figures.js";
import { Link } from "./link.js";
import { addVideos } from "./offer.js";

const POLL_INTERVAL = 20;
const METER_INTERVAL = 1000;
/** A session in which the sender has been silent for this long is given up. */
const SILENCE = 4000;
/** The time for each of the request, ICE, DTLS and the data channel. A step takes up to four round trips. */
const STEP_TIME = 12000;
/** How long a new session waits for the sender to free the place of the last one. */
const LEAVING_TIME = 2000;
const MAX_CAMERAS = 8;
/** After this much silence we ask by HTTP whether the session still exists, and then at this interval. */
export const PROBE = { silence: 750, interval: 400 };

/** The offer got an HTTP reply that is not an answer. */
export class Refused extends Error {
  /** @param {number} status @param {string | null} reason The sender's own words, or null if a proxy replied. */
  constructor(status, reason) {
    super(reason ?? "");
    this.status = status;
    this.byProxy = reason === null;
  }
}

/** @param {number} time */
export const sleep = (time) => new Promise((done) => setTimeout(done, time));

/** The status of the reply to a GET, or 0 if none comes. @param {URL} url @param {string} token */
export async function probe(url, token) {
  const response = await fetch(url, { headers: { Authorization: `Bearer ${token}` } }).catch(() => null);
  return response?.status ?? 0;
}

export class Connection {
  peer = new RTCPeerConnection({ bundlePolicy: "max-bundle" });
  /** The sender's cameras in its own order, once it has answered. @type {string[]} */
  cameras = [];
  meter = new Meter();
  /** Whether ICE has got through in both directions. */
  wasReached = false;
  /** When the last packet came on the data channel. */
  heardAt = -Infinity;
  #channel;
  #whep;
  /** @type {HTMLAudioElement | null} */
  #speaker = null;
  #pollIsPlanned = false;
  #headers;
  #token;
  #nextProbe = 0;
  /** @type {URL | null} */
  #session = null;
  #closing = new AbortController();
  #givesUpAt = performance.now() + STEP_TIME;

  /**
   * @param {import("./address.js").Address} address
   * @param {number} places How many cameras the offer has room for.
   * @param {import("./channels.js").Listener} listener
   * @param {() => void} onChange Called when the stream starts, and after each packet on the data channel.
   */
  constructor({ whep, token }, places, listener, onChange) {
    this.#whep = whep;
    this.#token = token;
    this.#headers = { Authorization: `Bearer ${token}` };
    this.videos = addVideos(this.peer, places);
    this.audio = this.peer.addTransceiver("audio", { direction: "sendrecv" });
    // A late command is worse than a lost one, so the browser retransmits nothing and holds nothing back.
    const channel = (this.#channel = this.peer.createDataChannel("nowcam", { ordered: false, maxRetransmits: 0 }));
    const pipe = {
      get bufferedAmount() {
        return channel.bufferedAmount;
      },
      send: (/** @type {Uint8Array<ArrayBuffer>} */ packet) => channel.readyState === "open" && channel.send(packet),
    };
    this.link = new Link(pipe, listener);
    this.#channel.onopen = this.#channel.onbufferedamountlow = () => this.#poll();
    this.#channel.binaryType = "arraybuffer";
    this.#channel.onclose = () => this.#closing.abort();
    this.#channel.onmessage = ({ data }) => {
      if (!(data instanceof ArrayBuffer)) return;
      this.heardAt = performance.now();
      this.#givesUpAt = this.heardAt + SILENCE;
      this.link.receive(this.heardAt, data);
      // A hidden tab's timers run only once a second, but its messages come at once.
      this.#poll();
      onChange();
    };
    this.peer.oniceconnectionstatechange = this.peer.onconnectionstatechange = () => {
      if (this.peer.connectionState === "failed") this.#closing.abort();
      if (!["connected", "completed"].includes(this.peer.iceConnectionState)) return;
      this.wasReached = true;
      if (!this.link.status) this.#allow(STEP_TIME);
      onChange();
    };
  }

  /** Connects, and resolves when the session has ended, or at once if it has too few places. @param {() => void} onAnswer */
  async run(onAnswer) {
    const { signal } = this.#closing;
    const ended = new Promise((done) => signal.addEventListener("abort", done));
    const timers = [setInterval(() => this.#poll(), POLL_INTERVAL), setInterval(() => void this.#measure().catch(() => {}), METER_INTERVAL)];
    try {
      await this.peer.setLocalDescription();
      const sdp = await this.#offer();
      if (this.cameras.length > this.videos.length) return;
      onAnswer();
      this.#allow(STEP_TIME);
      await this.peer.setRemoteDescription({ type: "answer", sdp });
      await ended;
    } finally {
      timers.forEach(clearInterval);
    }
  }

  /** Sends what the caller has queued, once it has queued all that it has for now. */
  pollSoon() {
    if (this.#pollIsPlanned) return;
    this.#pollIsPlanned = true;
    queueMicrotask(() => {
      this.#pollIsPlanned = false;
      this.#poll();
    });
  }

  /** @param {HTMLAudioElement} audio */
  playSound(audio) {
    if (this.#speaker === audio) return;
    if (this.#speaker) this.#speaker.srcObject = null;
    this.#speaker = audio;
    audio.srcObject = new MediaStream([this.audio.receiver.track]);
    // Most browsers play sound only after a click.
    audio.play().catch((error) => error.name === "NotAllowedError" && (audio.muted = true));
  }

  /** Frees our place at once, or withdraws the request for one. It also works while the page is being closed. */
  async close() {
    const session = this.#session;
    this.#session = null;
    this.#closing.abort();
    this.peer.close();
    this.link.channels.close();
    if (!session) return;
    await Promise.race([fetch(session, { method: "DELETE", headers: this.#headers, keepalive: true }).catch(() => {}), sleep(LEAVING_TIME)]);
  }

  async #offer() {
    const response = await fetch(this.#whep, {
      method: "POST",
      headers: { ...this.#headers, "Content-Type": "application/sdp" },
      body: this.peer.localDescription?.sdp,
      signal: this.#closing.signal,
    });
    const [location, type] = [response.headers.get("Location"), response.headers.get("Content-Type") ?? ""];
    if (response.ok && location) this.#session = new URL(location, response.url);
    const text = await response.text();
    // A sender that names no cameras has one.
    if (response.ok) this.cameras = (response.headers.get("Nowcam-Cameras") ?? "main").match(/[\w-]+/g)?.slice(0, MAX_CAMERAS) ?? [];
    if (response.ok && type.startsWith("application/sdp")) return text;
    // Some proxies, such as nginx, put their own name on the sender's replies too.
    const looksOurs = [400, 401, 409].includes(response.status) || text.includes("--max-viewers");
    const isOurs = type.startsWith("text/plain") && (response.headers.get("Server") === "nowcam" || looksOurs);
    throw new Refused(response.status, isOurs ? text.trim() : null);
  }

  #poll() {
    const now = performance.now();
    if (now > this.#givesUpAt || this.link.farewell) this.#closing.abort();
    else if (this.#channel.readyState === "open") this.link.poll(now);
    if (this.link.status && now > Math.max(this.heardAt + PROBE.silence, this.#nextProbe)) void this.#checkSession();
  }

  /** A sender that has restarted does not know the session, and says so long before its silence would. */
  async #checkSession() {
    this.#nextProbe = Infinity;
    const status = this.#session && (await probe(this.#session, this.#token));
    if (status === 404 && performance.now() > this.heardAt + PROBE.silence) this.#closing.abort();
    this.#nextProbe = performance.now() + PROBE.interval;
  }

  /** A stream that still arrives is kept, whatever the data channel does. */
  async #measure() {
    await this.meter.read(this.peer);
    if (this.meter.kbps > 0) this.#allow(SILENCE);
  }

  /** @param {number} time */
  #allow(time) {
    this.#givesUpAt = Math.max(this.#givesUpAt, performance.now() + time);
  }
}
