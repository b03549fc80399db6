// What the page says when something does not work: the reason, and the cure.

import { FROZEN, UNANSWERED } from "./condition.js";
import { Refused } from "./connection.js";

/** @typedef {import("./link.js").Status} Status */
/** A headline and a detail. @typedef {[string, string]} Trouble */

/** @satisfies {Record<string, Trouble>} */
export const TROUBLE = {
  connecting: ["Connecting…", ""],
  closed: ["Closed", ""],
  reconnecting: ["Reconnecting…", ""],
  unreachable: ["The sender cannot be reached", "This page keeps trying."],
  blocked: ["No picture", "The page loads, but the stream does not arrive. Check that UDP is open on the page's port number, or that TCP reaches that port with no proxy."],
  offline: ["The robot is offline", "The picture comes as soon as it reaches the hub."],
  otherRobot: ["This link does not open that robot", "Ask for a link to it."],
  unsteady: ["No picture", "The sender was reached, but the link is too poor to start the stream. This page keeps trying."],
  badLink: ["This link does not work", "It is incomplete or has expired, or its key has been removed. Ask for a new link."],
  full: ["The sender is full", "The picture comes as soon as another viewer leaves."],
  displaced: ["Another viewer has taken this place", "The picture comes back as soon as a place is free."],
};

/** @param {unknown} error @returns {Trouble} */
export function whyNotConnected(error) {
  if (error instanceof DOMException && error.name !== "AbortError") return ["This browser cannot play the stream", error.message];
  if (!(error instanceof Refused)) return TROUBLE.unreachable;
  if (error.byProxy) return [TROUBLE.unreachable[0], `A proxy in front of it answers with HTTP status ${error.status}. This page keeps trying.`];
  if (error.status === 401) return TROUBLE.badLink;
  if (error.status === 403) return TROUBLE.otherRobot;
  if (error.status === 409) return TROUBLE.offline;
  if (error.status === 503) return TROUBLE.full;
  return [error.status === 400 ? "This browser cannot play the stream" : "The sender refuses for now", error.message];
}

/** @param {Status} first @param {Status} other @returns {Trouble} */
export function anotherSender(first, other) {
  return ["This is another sender", `This page waits for “${first.name}”. Reload it to watch “${other.name}”, which now has this address.`];
}

/** Why the sender would refuse our commands or our voice, or "" if it would not. @param {"drive" | "talk"} right @param {Status} status @param {import("./address.js").Address} address */
export function whyNotAllowed(right, status, address) {
  switch (status[right]) {
    case "ok":
      return "";
    case "no-right":
      return lacksRight(right, status.line);
    case "no-taker":
      return right === "drive" ? NO_TAKER : "the sender plays no sound. Start it with a working --speaker.";
    case "hub-no-right":
      return `the hub has no right to ${right}. Add +${right} to line ${status.robot_line} of the robot's key file.`;
    case "busy":
      return "another viewer is talking. Wait until they turn their microphone off.";
    default:
      if (address.isPrivate && !address.token.includes(".")) return `this link only watches. Get a new one with nowcam-${status.hub ? "hub" : "sender"} --web-link.`;
      if (status.hub) return "plain HTTP only watches. Start the hub with --domain or --web-cert, or open it as localhost.";
      return "plain HTTP only watches. Start the sender with --web-cert and --web-key, or open it as localhost.";
  }
}

/** What costs the stream delay or sharpness on its way, or "". @param {Status | null} status @param {boolean} isTcp */
export function whatHolds(status, isTcp) {
  /** @type {Record<string, string>} */
  const ways = {
    reencoded: "The hub encodes a picture for this viewer alone, as it has just joined or its link is slow.",
    "no-encoder": "Only some pictures come: this link is too slow, and the hub has no encoder to spare. Its --max-reencodes raises the limit.",
  };
  const tcp = isTcp ? "UDP is blocked, so the stream comes over TCP, which adds delay after each loss. Allow UDP on the page's port number." : "";
  return [tcp, ways[status?.hub ?? ""]].filter(Boolean).join(" ");
}

/** @param {string[]} unknown @param {string[]} names */
export function unknownCameras(unknown, names) {
  const quoted = [...new Set(unknown)].slice(0, 8).map((it) => `“${it.slice(0, 32)}”`).join(" or ");
  return quoted && `There is no camera named ${quoted}. ${names.length > 0 ? `The cameras are ${names.join(", ")}.` : "No camera is known yet."}`;
}

/** @param {Gamepad} gamepad */
export function unknownGamepad({ id }) {
  return `The browser does not know the gamepad “${id}”. Switch it to XInput mode, or use the keys.`;
}

/** A word and a sentence for what has become of a channel's messages. @param {string} channel @param {import("./channels.js").Mishap} mishap */
export function whyRefused(channel, { reason, value }) {
  /** @type {Record<string, [string, string]>} */
  const reasons = {
    1: ["no-right", `sending needs the right to drive. Use a link that has it, by HTTPS or as localhost${value ? `, and check for +drive on line ${value} of the sender's key file` : ""}.`],
    2: ["busy", "another viewer is driving. Wait until they let go."],
    3: ["no-taker", `nothing takes them. Start the sender with --data-to ${channel}=HOST:PORT.`],
    4: ["expired", "they arrive after they have expired. Give them a longer expiry, or wait for a better link."],
    7: ["too-large", `the sender's port takes at most ${value} bytes. Send smaller ones.`],
    unsent: ["expired", "they expire before the link has room for them. Send fewer, or give them a longer expiry."],
    full: ["full", "too many are waiting. Send again when queued() has fallen."],
    offline: ["offline", "there is no connection. Send again once isConnected is true."],
    unconfirmed: ["unconfirmed", `the connection has ended, and the last ${value} may not have arrived. Send them again.`],
    "left-out": ["left-out", `the sender has left out ${value}, as this viewer fell behind. Use a better link, or have it send less.`],
  };
  const [word, text] = reasons[reason] ?? ["refused", "the sender refuses them. Reload this page to learn why."];
  return { reason: word, text: `Messages on ${channel}: ${text}` };
}

/**
 * Why the robot does not follow the controls, or "" if it has confirmed that it does.
 * @param {number} now @param {import("./drive.js").Drive} drive @param {import("./session.js").Session} session @param {string} forbidden
 */
export function whyNotDriving(now, drive, { status, connection }, forbidden) {
  if (!status) return "Not driving: there is no connection to the robot.";
  const [halt, verdict] = [drive.halt(), connection?.link.verdict];
  if (forbidden) return `Not driving: ${forbidden}`;
  if (halt) return HALTED[halt];
  if (!verdict || verdict.at < drive.startedAt || now - verdict.at > UNANSWERED) {
    return now - drive.startedAt < UNANSWERED ? "Asking the robot…" : "Not driving: the robot does not answer. Wait for a better link.";
  }
  if (verdict.reason !== 0) return `Not driving: ${whyNotObeyed(verdict)}`;
  const holdsOldKey = now - drive.keyboard.ignoredAt < FROZEN && drive.keyboard.held.size === 0;
  return holdsOldKey ? "Not driving: let go of the key, and then press it again." : "";
}

/** Why the robot does not obey, or "" if it does. No text has a running number, which would flood a screen reader. @param {import("./link.js").Verdict} verdict */
function whyNotObeyed({ reason, value }) {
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

const HALTED = {
  focus: "Stopped: click here to drive.",
  gamepad: "Not driving: let go of the gamepad, and then push again.",
  script: "Not driving: let go of the controls, and then push again.",
  hidden: "Stopped: the picture is out of sight. Bring it back to drive.",
  menu: "Stopped: a menu may have taken the keys. Close it, keep the pointer over this page, and press again.",
};

const NO_TAKER = "the sender takes no input. Start it with --data-to input=HOST:PORT.";

/** @param {string} right @param {number} line */
function lacksRight(right, line) {
  // A hub's links are on no line of a key file.
  if (line === 0) return `this link has no right to ${right}. Ask for one that was made with --allow ${right}.`;
  return `this key has no right to ${right}. Add +${right} to line ${line} of the sender's key file.`;
}
