// A hub's front page: the robots that the link allows. Times are in milliseconds.

import { element, setAttribute, setText } from "./elements.js";
import { addressOf } from "./nowcam/address.js";

const REFRESH_INTERVAL = 2000;
const QUALITIES = { good: "Good link", fair: "Fair link", poor: "Poor link", silent: "The link has stalled" };

/**
 * @typedef {{name: string, online: boolean, last_seen_s: number | null, still: number | null,
 *   quality: keyof typeof QUALITIES | null, rtt_ms: number | null, loss_pct: number, paths: number, viewers: number,
 *   driver: string | null}} Listed
 */

const { token } = addressOf(location.href);
/** @type {Map<string, {card: HTMLElement, still: number | null}>} */
const cards = new Map();

/** @param {string} path */
const get = (path) => fetch(path, { headers: { Authorization: `Bearer ${token}` } });
/** @param {number} count @param {string} noun */
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number | null} seconds */
function lastSeen(seconds) {
  if (seconds === null) return "Has not connected yet";
  /** @type {[number, string][]} */
  const units = [[86400, "day"], [3600, "hour"], [60, "minute"]];
  const [length, unit] = units.find(([it]) => seconds >= it) ?? [1, "second"];
  return `Offline, last seen ${counted(Math.floor(seconds / length), unit)} ago`;
}

/** @param {Listed} robot */
function linkText({ quality, rtt_ms, loss_pct, paths }) {
  if (quality === null || quality === "silent") return quality ? QUALITIES.silent : "";
  return `${QUALITIES[quality]}: ${(rtt_ms ?? 0).toFixed(0)} ms round trip, ${loss_pct.toFixed(1)} % loss, ${counted(paths, "path")}`;
}

/** @param {HTMLImageElement} image @param {string} query */
async function showStill(image, query) {
  const response = await get(`still${query}`);
  if (!response.ok) return;
  const old = image.src;
  [image.src, image.hidden] = [URL.createObjectURL(await response.blob()), false];
  URL.revokeObjectURL(old);
}

/** @param {Listed} robot */
function cardOf(robot) {
  const template = /** @type {HTMLTemplateElement} */ (element("card")).content.firstElementChild;
  const shown = cards.get(robot.name) ?? { card: /** @type {HTMLElement} */ (template?.cloneNode(true)), still: null };
  const [{ card }, query] = [shown, `?robot=${encodeURIComponent(robot.name)}`];
  const part = (/** @type {string} */ selector) => /** @type {HTMLElement} */ (card.querySelector(selector));
  const people = [robot.driver === null ? "" : `${robot.driver} is driving`, robot.viewers > 0 ? counted(robot.viewers, "viewer") : ""];
  setAttribute(part("a"), "href", `watch${query}${location.hash}`);
  setText(part(".name"), robot.name);
  setText(part(".presence"), robot.online ? "● Online" : lastSeen(robot.last_seen_s));
  setText(part(".link"), linkText(robot));
  setText(part(".people"), people.filter(Boolean).join(", "));
  card.classList.toggle("offline", !robot.online);
  card.classList.toggle("poor", robot.quality === "poor" || robot.quality === "silent");
  if (robot.still !== shown.still) showStill(/** @type {HTMLImageElement} */ (part("img")), query).catch(() => (shown.still = null));
  cards.set(robot.name, Object.assign(shown, { still: robot.still }));
  return card;
}

/** @param {Listed[]} robots */
function show(robots) {
  const [list, wanted] = [element("robots"), robots.map(cardOf)];
  // Putting the same cards in again would take the keyboard's focus away.
  if (wanted.length !== list.children.length || wanted.some((it, index) => it !== list.children[index])) list.replaceChildren(...wanted);
}

/** Returns what is wrong, or "". */
async function refresh() {
  const response = /^[\w.-]+$/.test(token) ? await get("robots") : null;
  if (!response || response.status === 401) {
    show([]);
    return "This link does not work. It is incomplete, has expired or has been revoked. Ask for a new link.";
  }
  const { person, robots } = /** @type {{person: string, robots: Listed[]}} */ (await response.json());
  setText(element("person"), `Link of ${person}`);
  show(robots);
  return robots.length > 0 ? "" : "There is no robot for this link. Add one with nowcam-hub --new-key NAME.";
}

async function keepRefreshing() {
  // A page that nobody sees asks for nothing, since each new still costs a robot a picture.
  if (!document.hidden) setText(element("notice"), await refresh().catch(() => "The hub cannot be reached. This page keeps trying."));
  setTimeout(keepRefreshing, REFRESH_INTERVAL);
}

onhashchange = () => location.reload();
void keepRefreshing();
