// Which picture is on the screen, and how old it is. Times are in milliseconds.

const RTP_TICKS_A_MS = 90;

/** Follows the pictures that a video element shows, for one connection. */
export class Picture {
  /** The RTP timestamp of the picture on the screen. @type {number | null} */
  timestamp = null;
  /** When it was shown. @type {number | null} */
  shownAt = null;
  #link;
  #stopped = false;

  /** @param {HTMLVideoElement} video @param {RTCRtpReceiver} receiver @param {import("./link.js").Link} link */
  constructor(video, receiver, link) {
    this.#link = link;
    /** @type {VideoFrameRequestCallback} */
    const onFrame = (_, frame) => {
      if (this.#stopped) return;
      this.shownAt = performance.now();
      this.timestamp = frame.rtpTimestamp ?? receiver.getSynchronizationSources()[0]?.rtpTimestamp ?? null;
      video.requestVideoFrameCallback(onFrame);
    };
    video.requestVideoFrameCallback(onFrame);
  }

  stop() {
    this.#stopped = true;
  }

  /** The time from its capture to the screen, or 0 while the sender's clock is not known. */
  delay() {
    const status = this.#link.status;
    const statusAt = status && this.#link.timeOf(status.clock);
    if (!status || status.rtp === null || statusAt === null || this.timestamp === null || this.shownAt === null) return 0;
    const capturedAt = statusAt + ((this.timestamp - status.rtp) | 0) / RTP_TICKS_A_MS;
    return Math.max(0, this.shownAt - capturedAt);
  }
}
