// Which picture is on the screen, and how old it is. Times are in milliseconds.

const RTP_TICKS_A_MS = 90;
/** A timestamp wraps after 13 hours, and a picture that has been frozen since would pass for new. */
const MAX_STAMP_AGE = 60000;
/** The means cover about this long. */
const MEAN_TIME = 500;

/** Plays one camera of one connection in a video element, and follows the pictures that it shows. */
export class Picture {
  /** The RTP timestamp of the picture on the screen. @type {number | null} */
  timestamp = null;
  /** When it was shown. @type {number | null} */
  shownAt = null;
  /** The mean delay, and its part since a picture's last packet came, if the browser says. @type {{delay: number, inBrowser: number | null} | null} */
  mean = null;
  #video;
  #stopped = false;

  /** @param {HTMLVideoElement} video @param {string} camera @param {RTCRtpReceiver} receiver @param {import("./link.js").Link} link */
  constructor(video, camera, receiver, link) {
    this.#video = video;
    this.camera = camera;
    this.link = link;
    this.trackId = receiver.track.id;
    video.srcObject = new MediaStream([receiver.track]);
    /** @type {VideoFrameRequestCallback} */
    const onFrame = (_, frame) => {
      if (this.#stopped) return;
      const [before, now] = [this.shownAt ?? -Infinity, performance.now()];
      this.shownAt = now;
      this.timestamp = frame.rtpTimestamp ?? receiver.getSynchronizationSources()[0]?.rtpTimestamp ?? null;
      this.#addToMean(Math.min(1, (now - before) / MEAN_TIME), frame.receiveTime ? now - frame.receiveTime : null);
      video.requestVideoFrameCallback(onFrame);
    };
    video.requestVideoFrameCallback(onFrame);
    video.play().catch(() => {});
  }

  /** @param {number} weight @param {number | null} inBrowser */
  #addToMean(weight, inBrowser) {
    const blend = (/** @type {number | null | undefined} */ old, /** @type {number} */ value) => (old ?? value) + (value - (old ?? value)) * weight;
    const delay = this.delay();
    if (delay > 0) this.mean = { delay: blend(this.mean?.delay, delay), inBrowser: inBrowser === null ? null : blend(this.mean?.inBrowser, inBrowser) };
  }

  freeze() {
    this.#stopped = true;
    this.#video.pause();
  }

  clear() {
    this.#stopped = true;
    this.#video.srcObject = null;
  }

  /** Whether some of the element is in the window. A browser also plays those that are hidden or scrolled away. */
  isVisible() {
    const { width, height, top, right, bottom, left } = this.#video.getBoundingClientRect();
    const isInWindow = width * height > 0 && right > 0 && bottom > 0 && left < innerWidth && top < innerHeight;
    return isInWindow && getComputedStyle(this.#video).visibility === "visible";
  }

  /** The timestamp for a command on this link, or null if this is no picture to steer by. @param {import("./link.js").Link} link */
  stampFor(link) {
    return link === this.link && performance.now() - (this.shownAt ?? -Infinity) < MAX_STAMP_AGE ? this.timestamp : null;
  }

  /** The time from its capture to the screen, or 0 while the sender's clock is not known. */
  delay() {
    const status = this.link.status;
    const statusAt = status && this.link.timeOf(status.clock);
    if (!status || status.rtp === null || statusAt === null || this.timestamp === null || this.shownAt === null) return 0;
    const capturedAt = statusAt + ((this.timestamp - status.rtp) | 0) / RTP_TICKS_A_MS;
    return Math.max(0, this.shownAt - capturedAt);
  }
}
