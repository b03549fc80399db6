// The browser viewer: it joins the parts, and shows their state. Text only ever reaches the page
// through `textContent`. Times are in milliseconds.

import { Drive } from "./drive.js";
import { isStale } from "./keyboard.js";
import { HALTED, whyNotAllowed, whyNotObeyed } from "./reasons.js";
import { Session } from "./session.js";
import { Talk } from "./talk.js";

const FROZEN = 500;
const LAGGING = 1000;
/** The sender speaks every 250 ms. What it said longer ago than this may no longer hold. */
const UNANSWERED = 750;
const HINT_TIME = 6000;

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** An iPhone gives the full screen only to a video element, through these. @typedef {{webkitEnterFullscreen?: () => void, webkitExitFullscreen?: () => void, webkitDisplayingFullscreen?: boolean}} IPhoneVideo */
const video = /** @type {HTMLVideoElement & IPhoneVideo} */ (element("video"));
const audio = /** @type {HTMLAudioElement} */ (element("audio"));
/** @param {number} time */
const seconds = (time) => `${(time / 1000).toFixed(1)} s`;

const talk = new Talk();
const drive = new Drive(element("stick"), element("knob"));
const session = new Session(video, audio, () => {
  drive.turn(false);
  talk.stop(false);
});
/** The answer to a press that did nothing. */
let hint = { text: "", until: 0 };

/** @param {string} text */
function giveHint(text) {
  hint = { text, until: performance.now() + HINT_TIME };
}

/** Leaves equal text alone, so that a screen reader does not say it again. @param {string} id @param {string} text */
function setText(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text;
}

/** @param {string} id @param {string} text @param {string} [kind] */
function showBadge(id, text, kind = "") {
  element(id).toggleAttribute("hidden", !text);
  if (element(id).className !== `badge ${kind}`) element(id).className = `badge ${kind}`;
  setText(id, text);
}

/** @param {number} now */
function senderIsSilent(now) {
  return now - (session.connection?.heardAt ?? -Infinity) > UNANSWERED;
}

/** @param {number} now @returns {{headline: string, counter?: string, detail?: string, alarm?: "frozen" | "late"}} */
function notice(now) {
  const { picture, trouble, status, connection } = session;
  // A source of two pictures a second, or fewer, is allowed its usual gap.
  const longestGap = Math.max(FROZEN, 1.2 * (session.sender?.frame_ms ?? 0));
  const cameraIsStill = status && (status.camera_ms ?? Infinity) >= longestGap;
  const cause = cameraIsStill && !senderIsSilent(now) ? "The sender's camera gives no pictures. Check it, and the sender's log." : "";
  if (picture?.shownAt && now - picture.shownAt >= longestGap) {
    const silence = senderIsSilent(now) ? "Nothing comes from the sender." : "";
    const detail = trouble ? trouble.filter(Boolean).join(". ") : cause || silence;
    return { headline: "NOT LIVE", counter: `: ${seconds(now - picture.shownAt + picture.delay())} old`, detail, alarm: "frozen" };
  }
  if (trouble) return { headline: trouble[0], detail: trouble[1] };
  if (status?.video === false) return { headline: "Sound only" };
  if (!picture?.shownAt) return { headline: "Waiting for a picture…", detail: cause };
  if (picture.delay() >= LAGGING) return { headline: "DELAYED", counter: ` by ${seconds(picture.delay())}`, alarm: "late" };
  // A delay that was there from the start cannot be split between the two directions.
  const roundTrip = connection?.link.roundTrip ?? 0;
  if (roundTrip >= LAGGING) return { headline: "DELAYED", counter: `: ${seconds(roundTrip)} round trip`, alarm: "late" };
  return { headline: "" };
}

/** @param {number} now */
function showNotice(now) {
  const { headline, counter = "", detail = "", alarm } = notice(now);
  element("notice").toggleAttribute("hidden", !headline);
  element("notice").classList.toggle("alarm", Boolean(alarm));
  setText("headline", headline + counter);
  setText("detail", detail);
  setText("spoken", [headline, detail].filter(Boolean).join(". "));
  document.body.classList.toggle("stale", alarm === "frozen");
  document.body.classList.toggle("pictured", Boolean(session.picture?.shownAt));
  // An iPhone's full screen would hide the warning.
  if (alarm && video.webkitDisplayingFullscreen) video.webkitExitFullscreen?.();

  const name = session.sender?.name ?? "";
  element("name").toggleAttribute("hidden", !name);
  setText("name", name);
  const title = name ? `${name} – nowcam` : "nowcam";
  if (document.title !== title) document.title = title;
}

/** Why the robot does not follow the controls, or "" if it has confirmed that it does. @param {number} now */
function whyNotDriving(now) {
  const { status, connection } = session;
  if (!status) return "Not driving: there is no connection to the robot.";
  const [forbidden, halt, verdict] = [whyNotAllowed("drive", status), drive.halt(), connection?.link.verdict];
  if (forbidden) return `Not driving: ${forbidden}`;
  if (halt) return HALTED[halt];
  if (!verdict || verdict.at < drive.startedAt || now - verdict.at > UNANSWERED) {
    return now - drive.startedAt < UNANSWERED ? "Asking the robot…" : "Not driving: the robot does not answer. Wait for a better link.";
  }
  if (verdict.reason !== 0) return `Not driving: ${whyNotObeyed(verdict)}`;
  const holdsOldKey = now - drive.keyboard.ignoredAt < FROZEN && drive.keyboard.held.size === 0;
  return holdsOldKey ? "Not driving: let go of the key, and then press it again." : "";
}

/** Why the robot does not play the open microphone, or "" if it does. @param {number} now */
function whyNotHeard(now) {
  if (!session.status || senderIsSilent(now)) return "there is no connection to the sender.";
  return talk.track?.muted ? "the system has muted the microphone." : whyNotAllowed("talk", session.status);
}

function soundPlays() {
  return Boolean(session.status?.sound) && !audio.muted && !audio.paused;
}

/** @param {number} now */
function showControls(now) {
  const stopped = drive.isOn && whyNotDriving(now);
  showBadge("drive-badge", drive.isOn ? stopped || "Driving" : "", stopped ? "" : "good");
  const gamepad = drive.isOn && drive.unknownGamepad();
  const unknown = gamepad ? `The browser does not know the gamepad “${gamepad.id}”. Switch it to XInput mode, or use the keys.` : "";
  showBadge("hint-badge", now < hint.until ? hint.text : unknown);
  const unheard = whyNotHeard(now);
  if (talk.track) showBadge("talk-badge", unheard ? `Microphone on, but ${unheard}` : "● Microphone live", unheard ? "" : "live");
  else showBadge("talk-badge", talk.failure);

  element("drive").hidden = element("talk").hidden = !session.sender;
  const pressed = {
    drive: drive.isOn,
    talk: talk.track !== null,
    sound: soundPlays(),
    "show-figures": !element("figures").hidden,
    "full-screen": Boolean(document.fullscreenElement),
  };
  for (const [id, on] of Object.entries(pressed)) {
    if (element(id).getAttribute("aria-pressed") !== String(on)) element(id).setAttribute("aria-pressed", String(on));
  }
}

function showFigures() {
  if (!session.connection) return setText("figures", "no sender");
  const { meter, link } = session.connection;
  setText("figures", [
    `delay ${session.picture?.delay().toFixed(0)} ms  RTT ${link.roundTrip.toFixed(0)} ms`,
    `${meter.kbps.toFixed(0)} kbit/s  loss ${meter.loss.toFixed(1)} %`,
    `${video.videoWidth}x${video.videoHeight}  ${meter.fps.toFixed(0)} fps`,
  ].join("\n"));
}

/** Commands and the microphone go only to a sender that has said who it is. */
function refresh() {
  const [now, { connection, picture, status }] = [performance.now(), session];
  drive.steer(connection && picture && status?.drive === "ok" ? { link: connection.link, picture } : null);
  talk.poll();
  const microphone = status && connection?.audio.sender;
  if (microphone && microphone.track !== talk.track) microphone.replaceTrack(talk.track).catch(() => {});
  showNotice(now);
  showControls(now);
}

function toggleFullScreen() {
  if (document.fullscreenElement) document.exitFullscreen().catch(() => {});
  else if (document.fullscreenEnabled) document.documentElement.requestFullscreen().catch(() => {});
  else video.webkitEnterFullscreen?.();
}

element("full-screen").onclick = video.ondblclick = toggleFullScreen;
element("show-figures").onclick = () => (element("figures").hidden = !element("figures").hidden);
element("drive").onclick = (event) => {
  hint.until = 0;
  drive.turn(!drive.isOn && !isStale(event));
};
element("sound").onclick = () => {
  if (!session.status?.sound) return giveHint(session.status ? "The sender has no sound. Start it with --audio." : "There is no sound without a sender.");
  audio.muted = soundPlays();
  audio.play().catch(() => {});
};
element("talk").onclick = () => {
  const forbidden = !talk.track && session.status && whyNotAllowed("talk", session.status);
  if (forbidden) giveHint(`Cannot talk: ${forbidden}`);
  else void talk.toggle();
};
for (const button of document.querySelectorAll("button")) {
  button.addEventListener("click", ({ detail }) => {
    // After a click, Space and Enter are for the robot again. The keyboard's own clicks have no count.
    if (detail > 0) button.blur();
    refresh();
  });
  // Holding Enter would press the button again and again.
  button.addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault());
  // A browser makes no click of a tap while another finger is down, as on the stick.
  button.addEventListener("touchend", (event) => {
    const { clientX, clientY } = event.changedTouches[0];
    if (event.touches.length === 0 || !button.contains(document.elementFromPoint(clientX, clientY))) return;
    event.preventDefault();
    button.click();
  });
}
addEventListener("keydown", ({ code }) => {
  if (drive.isOn || !session.status || !/^(Arrow|Key[WASD]$)/.test(code)) return;
  giveHint(`Not driving: ${whyNotAllowed("drive", session.status) || "press the button with the steering wheel first."}`);
});
onhashchange = () => location.reload();
onpagehide = () => {
  drive.turn(false);
  void session.leave();
};
element("buttons").hidden = false;
setInterval(refresh, 100);
setInterval(showFigures, 1000);

// The part of the token that has the key's rights is kept off a network that could read it.
const token = location.hash.slice(1);
void session.run(isSecureContext ? token : token.split(".")[0]);
