// The microphone for talk-back. It is open only while the talk button is on.

export class Talk {
  /** @type {MediaStreamTrack | null} */
  track = null;
  /** Why the microphone could not be opened, or has closed. */
  failure = "";
  #wanted = false;

  async turn(on = !this.#wanted) {
    if (on && this.#wanted) return;
    this.stop(on);
    if (!this.#wanted) return;
    try {
      const stream = await navigator.mediaDevices.getUserMedia({ audio: { echoCancellation: true, channelCount: 1 } });
      // The button may have been pressed again while the browser asked for permission.
      this.stop(this.#wanted);
      if (this.#wanted) this.track = stream.getAudioTracks()[0];
      else stream.getTracks().forEach((track) => track.stop());
    } catch (error) {
      const denied = error instanceof DOMException && error.name === "NotAllowedError";
      this.stop(false);
      this.failure = denied ? "Allow this page to use the microphone" : "No microphone: plug one in, and press Talk";
    }
  }

  /** Notices a microphone that was unplugged, or whose permission was withdrawn. */
  poll() {
    if (this.track?.readyState !== "ended") return;
    this.stop(false);
    this.failure = "The microphone has stopped: check it, and press Talk";
  }

  /** Closes the microphone. @param {boolean} wanted Whether it is about to be opened again. */
  stop(wanted) {
    this.track?.stop();
    [this.track, this.failure, this.#wanted] = [null, "", wanted];
  }
}
