// The browser viewer. It is a dashboard like any other: all that it knows comes from `nowcam.js`.
// Times are in milliseconds.

import { element, onPress, setAttribute, setText } from "./elements.js";
import { connect } from "./nowcam.js";
import { Tiles } from "./tiles.js";

const HINT_TIME = 6000;

/** An iPhone gives the full screen only to a video element, through these. @typedef {{webkitEnterFullscreen?: () => void, webkitExitFullscreen?: () => void, webkitDisplayingFullscreen?: boolean}} IPhoneVideo */
const large = () => /** @type {HTMLVideoElement & IPhoneVideo} */ (tiles.large);
const audio = /** @type {HTMLAudioElement} */ (element("audio"));

const robot = connect(location.href);
const tiles = new Tiles(robot);
/** The answer to a press that did nothing. */
let hint = { text: "", until: 0 };

/** @param {string} text */
function giveHint(text) {
  hint = { text, until: performance.now() + HINT_TIME };
}

/** @param {string} id @param {string} text */
function showText(id, text) {
  element(id).toggleAttribute("hidden", !text);
  setText(element(id), text);
}

/** @param {string} id @param {string} text @param {string} [kind] */
function showBadge(id, text, kind = "") {
  setAttribute(element(id), "class", `badge ${kind}`);
  showText(id, text);
}

function showNotice() {
  const { name, age, notice } = robot.camera();
  const { headline, counter, detail, alarm } = notice;
  element("notice").toggleAttribute("hidden", !headline);
  element("notice").classList.toggle("alarm", Boolean(alarm));
  setText(element("headline"), headline + counter);
  setText(element("detail"), detail);
  setText(element("spoken"), [headline, detail].filter(Boolean).join(". "));
  document.body.classList.toggle("pictured", age !== null || document.body.classList.contains("grid"));
  // An iPhone's full screen would hide the warning.
  if (alarm && large().webkitDisplayingFullscreen) large().webkitExitFullscreen?.();

  showText("name", robot.name ?? "");
  showText("camera", robot.cameras.length > 1 ? name : "");
  showBadge("camera-badge", robot.cameraError);
  showText("detour", robot.detour);
  const title = robot.name ? `${robot.name} – nowcam` : "nowcam";
  if (document.title !== title) document.title = title;
}

function showTelemetry() {
  const [{ lines, isOld }, list] = [robot.telemetry, element("telemetry")];
  list.hidden = lines.length === 0;
  list.classList.toggle("old", isOld);
  while (list.children.length > lines.length) list.lastElementChild?.remove();
  lines.forEach((line, index) => setText(list.children[index] ?? list.appendChild(document.createElement("li")), line));
}

function soundPlays() {
  return robot.hasSound && !audio.muted && !audio.paused;
}

function showControls() {
  const { driving, talking } = robot;
  showBadge("drive-badge", driving.text, driving.isObeyed ? "good" : "");
  showBadge("hint-badge", performance.now() < hint.until ? hint.text : driving.hint);
  showBadge("talk-badge", talking.text, talking.isHeard ? "live" : "");

  element("drive").hidden = element("talk").hidden = robot.name === null;
  element("grid").hidden = robot.order.length < 2;
  const pressed = {
    drive: driving.isOn,
    talk: talking.isOn,
    sound: soundPlays(),
    grid: tiles.isGrid,
    "show-figures": !element("figures").hidden,
    "full-screen": Boolean(document.fullscreenElement),
  };
  for (const [id, on] of Object.entries(pressed)) setAttribute(element(id), "aria-pressed", String(on));
}

function showFigures() {
  if (!robot.figures) return setText(element("figures"), "no sender");
  const { delay, roundTrip, kbps, loss, fps } = robot.figures;
  setText(element("figures"), [
    `delay ${delay.toFixed(0)} ms  RTT ${roundTrip.toFixed(0)} ms`,
    `${kbps.toFixed(0)} kbit/s  loss ${loss.toFixed(1)} %`,
    `${large().videoWidth}x${large().videoHeight}  ${fps.toFixed(0)} fps`,
  ].join("\n"));
}

function show() {
  tiles.show();
  showNotice();
  showTelemetry();
  showControls();
}

function toggleFullScreen() {
  if (document.fullscreenElement) document.exitFullscreen().catch(() => {});
  else if (document.fullscreenEnabled) document.documentElement.requestFullscreen().catch(() => {});
  else large().webkitEnterFullscreen?.();
}

/** @type {Record<string, (event: Event) => void>} */
const BUTTONS = {
  "full-screen": toggleFullScreen,
  "show-figures": () => (element("figures").hidden = !element("figures").hidden),
  grid: () => (tiles.isGrid = !tiles.isGrid),
  drive(event) {
    hint.until = 0;
    robot.drive(!robot.driving.isOn, event);
  },
  sound() {
    if (!robot.hasSound) return giveHint(robot.isConnected ? "The sender has no sound. Start it with --audio." : "There is no sound without a sender.");
    audio.muted = soundPlays();
    audio.play().catch(() => {});
  },
  talk() {
    const { isOn, forbidden } = robot.talking;
    if (!isOn && forbidden) giveHint(`Cannot talk: ${forbidden}`);
    else void robot.talk();
  },
};

for (const [id, action] of Object.entries(BUTTONS)) {
  onPress(element(id), (event) => {
    action(event);
    show();
  });
}
element("cameras").ondblclick = ({ target }) => target === large() && toggleFullScreen();
addEventListener("keydown", ({ code }) => {
  if (robot.driving.isOn || !robot.isConnected || !/^(Arrow|Key[WASD]$)/.test(code)) return;
  giveHint(`Not driving: ${robot.driving.forbidden || "press the button with the steering wheel first."}`);
});
onhashchange = () => location.reload();
robot.attachSound(audio);
robot.attachStick(element("stick"), element("knob"));
robot.addEventListener("change", show);
element("buttons").hidden = false;
setInterval(showFigures, 1000);
