// The stream's rate, frame rate and loss, and the browser's part of its delay.

/** Turns a connection's running totals into figures for the time since the last reading. */
export class Meter {
  kbps = 0;
  /** By the id of each video's track. @type {Map<string, number>} */
  fps = new Map();
  /** Likewise, a frame's milliseconds from being whole until its decoding, and in the decoder. @type {Map<string, {buffer: number, decode: number}>} */
  waits = new Map();
  /** In percent. */
  loss = 0;
  /** The stream comes over TCP, as UDP does not get through. */
  isTcp = false;
  #last = { at: performance.now(), bytes: 0, packets: 0, lost: 0, frames: new Map() };

  /** @param {RTCPeerConnection} peer */
  async read(peer) {
    const totals = { at: performance.now(), bytes: 0, packets: 0, lost: 0, frames: new Map() };
    const stats = await peer.getStats();
    stats.forEach((/** @type {RTCTransportStats} */ { selectedCandidatePairId: pair }) => {
      if (pair) this.isTcp = stats.get(stats.get(pair)?.remoteCandidateId)?.protocol === "tcp";
    });
    stats.forEach((/** @type {RTCInboundRtpStreamStats} */ stream) => {
      if (stream.type !== "inbound-rtp") return;
      // A retransmitted packet counts as received, which would hide its loss.
      const resent = stream.retransmittedPacketsReceived ?? 0;
      totals.bytes += stream.bytesReceived ?? 0;
      totals.packets += (stream.packetsReceived ?? 0) - resent;
      totals.lost += (stream.packetsLost ?? 0) + resent;
      totals.frames.set(stream.trackIdentifier, { count: stream.framesDecoded ?? 0, decode: stream.totalDecodeTime ?? 0, buffer: (stream.jitterBufferDelay ?? 0) - (stream.totalAssemblyTime ?? 0) });
    });
    const last = this.#last;
    this.#last = totals;
    const [ms, lost] = [Math.max(1, totals.at - last.at), Math.max(0, totals.lost - last.lost)];
    this.kbps = Math.max(0, 8 * (totals.bytes - last.bytes)) / ms;
    for (const [id, frames] of totals.frames) {
      const [count, buffer, decode] = ["count", "buffer", "decode"].map((it) => Math.max(0, frames[it] - (last.frames.get(id)?.[it] ?? 0)));
      this.fps.set(id, (1000 * count) / ms);
      if (count > 0) this.waits.set(id, { buffer: (1000 * buffer) / count, decode: (1000 * decode) / count });
    }
    this.loss = (100 * lost) / Math.max(1, totals.packets - last.packets + lost);
  }
}
