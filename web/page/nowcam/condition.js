// Whether a camera's picture can be trusted, and what to say if it cannot. Times are in milliseconds.

export const FROZEN = 500;
const LAGGING = 1000;
/** The sender speaks every 250 ms. What it said longer ago than this may no longer hold. */
export const UNANSWERED = 750;

const CAUSES = {
  live: "",
  waiting: "",
  still: "The sender's camera gives no pictures. Check it, and the sender's log.",
  stillAtHub: "No pictures come from the robot. Its link to the hub may be down, or its camera has stopped.",
  lost: "The sender has lost this camera, and keeps trying to open it. Check it, and the sender's log.",
  paused: "The sender has paused this camera, as the link is too narrow. It goes on when there is room.",
  off: "",
};

/** `counter` is the headline's running number. @typedef {{headline: string, counter: string, detail: string, alarm: "frozen" | "late" | null}} Notice */
/**
 * @typedef {object} Camera
 * @property {string} name
 * @property {import("./link.js").CameraState | "unknown"} state What the sender says of it.
 * @property {number | null} age The time since the capture of the picture on the screen.
 * @property {boolean} isStale There is no picture, or it is frozen or late.
 * @property {Notice} notice Its headline is empty while all is well.
 */

/** @param {number} time */
const seconds = (time) => `${(time / 1000).toFixed(1)} s`;

/** @param {import("./session.js").Session} session @param {number} now */
export function senderIsSilent(session, now) {
  return now - (session.connection?.heardAt ?? -Infinity) > UNANSWERED;
}

/** @param {number} now @param {import("./session.js").Session} session @param {string} name @param {import("./picture.js").Picture | null} picture @returns {Camera} */
export function cameraOf(now, session, name, picture) {
  const { trouble, status, sender, connection } = session;
  const told = sender?.cameras?.find((it) => it.name === name) ?? (sender && { ...sender, state: /** @type {const} */ ("live") });
  const isSilent = senderIsSilent(session, now);
  const state = told && status && !isSilent ? told.state : "unknown";
  // A source of two pictures a second, or fewer, is allowed its usual gap.
  const longestGap = Math.max(FROZEN, told?.state === "live" ? 1.2 * told.frame_ms : 0);
  const isStill = (state === "live" || state === "waiting") && (told?.camera_ms ?? Infinity) >= longestGap;
  const cause = state === "unknown" ? "" : CAUSES[!isStill ? state : status?.hub ? "stillAtHub" : "still"];
  const age = picture?.shownAt ? now - picture.shownAt + picture.delay() : null;

  /** @returns {Partial<Notice>} */
  function notice() {
    if (picture?.shownAt && now - picture.shownAt >= longestGap) {
      const detail = trouble ? trouble.filter(Boolean).join(". ") : cause || (isSilent ? "Nothing comes from the sender." : "");
      return { headline: "NOT LIVE", counter: `: ${seconds(age ?? 0)} old`, detail, alarm: "frozen" };
    }
    if (trouble) return { headline: trouble[0], detail: trouble[1] };
    if (status?.video === false) return { headline: "Sound only" };
    if (status?.hub === "codec") return { headline: "This robot sends no H.264", detail: "Start its nowcam-sender with --codec h264, or update it." };
    if (!picture?.shownAt) return { headline: "Waiting for a picture…", detail: cause };
    if (picture.delay() >= LAGGING) return { headline: "DELAYED", counter: ` by ${seconds(picture.delay())}`, alarm: "late" };
    // A delay that was there from the start cannot be split between the two directions.
    const roundTrip = connection?.link.roundTrip ?? 0;
    return roundTrip >= LAGGING ? { headline: "DELAYED", counter: `: ${seconds(roundTrip)} round trip`, alarm: "late" } : {};
  }

  const { headline = "", counter = "", detail = "", alarm = null } = notice();
  return { name, state, age, isStale: headline !== "", notice: { headline, counter, detail, alarm } };
}
