// The browser viewer. It is a dashboard like any other: all that it knows comes from `nowcam.js`.
// Times are in milliseconds.

import { CameraPanel } from "./camera_panel.js";
import { element, onPress, setAttribute, setText } from "./elements.js";
import { showFigures } from "./figures_panel.js";
import { connect } from "./nowcam.js";
import { Tiles } from "./tiles.js";

const HINT_TIME = 6000;

/** An iPhone gives the full screen only to a video element, through these. @typedef {{webkitEnterFullscreen?: () => void, webkitExitFullscreen?: () => void, webkitDisplayingFullscreen?: boolean}} IPhoneVideo */
const large = () => /** @type {HTMLVideoElement & IPhoneVideo} */ (tiles.large);
const audio = /** @type {HTMLAudioElement} */ (element("audio"));

const robot = connect(location.href);
const tiles = new Tiles(robot);
const cameraPanel = new CameraPanel(robot, giveHint);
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
  element("snapshot").hidden = element("show-controls").hidden = robot.name === null || robot.cameras.length === 0;
  showBadge("snapshot-badge", cameraPanel.isTakingSnapshot ? "A snapshot is on its way…" : "");
  element("grid").hidden = robot.order.length < 2;
  const pressed = {
    drive: driving.isOn,
    talk: talking.isOn,
    sound: soundPlays(),
    grid: tiles.isGrid,
    "show-controls": cameraPanel.isOpen,
    "show-figures": !element("figures").hidden,
    "full-screen": Boolean(document.fullscreenElement),
  };
  for (const [id, on] of Object.entries(pressed)) setAttribute(element(id), "aria-pressed", String(on));
}

function show() {
  tiles.show();
  cameraPanel.show();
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
  "show-controls": () => (cameraPanel.isOpen = !cameraPanel.isOpen),
  snapshot: () => void cameraPanel.takeSnapshot(),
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
addEventListener("keydown", ({ code, repeat, ctrlKey, metaKey, target }) => {
  const isPlain = !repeat && !ctrlKey && !metaKey;
  if (isPlain && (code === "F9" || (code === "KeyP" && !robot.driving.isOn))) void cameraPanel.takeSnapshot();
  if (robot.driving.isOn || target instanceof HTMLInputElement || !robot.isConnected || !/^(Arrow|Key[WASD]$)/.test(code)) return;
  giveHint(`Not driving: ${robot.driving.forbidden || "press the button with the steering wheel first."}`);
});
onhashchange = () => location.reload();
robot.attachSound(audio);
robot.attachStick(element("stick"), element("knob"));
robot.addEventListener("change", show);
element("buttons").hidden = false;
setInterval(() => showFigures(robot.figures, large()), 1000);
