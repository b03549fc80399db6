// What the page says when something does not work: the reason, and the cure.

import { Refused } from "./connection.js";

/** @typedef {import("./link.js").Status} Status */
/** A headline and a detail. @typedef {[string, string]} Trouble */

/** @satisfies {Record<string, Trouble>} */
export const TROUBLE = {
  connecting: ["Connecting…", ""],
  reconnecting: ["Reconnecting…", ""],
  unreachable: ["The sender cannot be reached", "This page keeps trying."],
  blocked: ["No picture", "The page loads, but the stream does not arrive. Check that UDP is open on the page's port number."],
  unsteady: ["No picture", "The sender was reached, but the link is too poor to start the stream. This page keeps trying."],
  badLink: ["This link does not work", "It is incomplete, or its key has been removed. Ask for a new link."],
  full: ["The sender is full", "The picture comes as soon as another viewer leaves."],
  displaced: ["Another viewer has taken this place", "The picture comes back as soon as a place is free."],
};

/** @param {unknown} error @returns {Trouble} */
export function whyNotConnected(error) {
  if (error instanceof DOMException && error.name !== "AbortError") return ["This browser cannot play the stream", error.message];
  if (!(error instanceof Refused)) return TROUBLE.unreachable;
  if (error.byProxy) return [TROUBLE.unreachable[0], `A proxy in front of it answers with HTTP status ${error.status}. This page keeps trying.`];
  if (error.status === 401) return TROUBLE.badLink;
  if (error.status === 503) return TROUBLE.full;
  return [error.status === 400 ? "This browser cannot play the stream" : "The sender refuses for now", error.message];
}

/** @param {Status} first @param {Status} other @returns {Trouble} */
export function anotherSender(first, other) {
  return ["This is another sender", `This page waits for “${first.name}”. Reload it to watch “${other.name}”, which now has this address.`];
}

/** Why the sender would refuse our commands or our voice, or "" if it would not. @param {"drive" | "talk"} right @param {Status} status */
export function whyNotAllowed(right, status) {
  switch (status[right]) {
    case "ok":
      return "";
    case "no-right":
      return lacksRight(right, status.line);
    case "no-taker":
      return right === "drive" ? NO_TAKER : "the sender plays no sound. Start it with a working --speaker.";
    default:
      if (isSecureContext && !location.hash.includes(".")) return "this link only watches. Get a new one with nowcam-sender --web-link.";
      return "plain HTTP only watches. Start the sender with --web-cert and --web-key, or open it as localhost.";
  }
}

/** Why the robot does not obey, or "" if it does. No text has a running number, which would flood a screen reader. @param {import("./link.js").Verdict} verdict */
export function whyNotObeyed({ reason, value }) {
  const [age, limit] = [value >>> 16, value & 0xffff];
  const reasons = [
    "",
    lacksRight("drive", value),
    "another viewer is driving. Wait until they let go.",
    NO_TAKER,
    "your commands arrive after they have expired. Wait for a better link.",
    age === 0xffff
      ? "there is no picture to steer by. Wait for one."
      : `the picture is late by more than ${limit} ms. Wait for a better link, or raise the sender's --drive-limit.`,
    "let go of all controls, and then press again.",
  ];
  return reasons[reason] ?? "the robot refuses. Reload this page to learn why.";
}

export const HALTED = {
  focus: "Stopped: click here to drive.",
  gamepad: "Not driving: let go of the gamepad, and then push again.",
  menu: "Stopped: a menu may have taken the keys. Close it, keep the pointer over this page, and press again.",
};

const NO_TAKER = "the sender takes no input. Start it with --data-to input=HOST:PORT.";

/** @param {string} right @param {number} line */
function lacksRight(right, line) {
  return `this key has no right to ${right}. Add +${right} to line ${line} of the sender's key file.`;
}
