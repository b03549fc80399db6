// Splits the picture's delay into stages, and names the largest avoidable one. The sender tells its own
// stages, the browser tells its own, and the rest is the network's. Times are in milliseconds.

import { ADVICE } from "./served.js";

/** @typedef {{name: string, words: string, colour: string, ms: number}} Stage */

/**
 * The stages add up to `delay`. A browser does not tell the wait for a repair from a queue.
 * @param {{delay: number, inBrowser: number | null}} picture `inBrowser` counts from its last packet's arrival.
 * @param {{buffer: number, decode: number}} browser
 * @param {Record<string, number>} sender
 * @param {number} leastRoundTrip
 */
export function splitDelay({ delay, inBrowser }, browser, sender, leastRoundTrip) {
  /** @type {Record<string, number>} */
  const stages = {};
  let rest = delay;
  const give = (/** @type {string} */ name, /** @type {number} */ ms) => {
    const share = Math.max(0, Math.min(rest, ms || 0));
    [stages[name], rest] = [(stages[name] ?? 0) + share, rest - share];
  };
  const own = inBrowser ?? browser.decode + browser.buffer;
  give("decode", Math.min(own, browser.decode));
  give("buffer", Math.min(own - stages.decode, browser.buffer));
  give("present", own - stages.decode - stages.buffer);
  for (const [name, ms] of Object.entries(sender)) give(name, ms);
  give("route", leastRoundTrip / 2);
  give("queue", rest);
  return stages;
}

/** In their order, with their words and colours. @param {Record<string, number>} stages @returns {Stage[]} */
export function listStages(stages) {
  const known = ADVICE.stages.filter((it) => it.name in stages);
  return known.map(({ name, words, colour }) => ({ name, words, colour: `rgb(${colour.join(" ")})`, ms: stages[name] }));
}

/** @param {Record<string, number>} stages @param {number[] | null | undefined} slowCamera The pictures a second that it gives, and should give. */
export function adviceOn(stages, slowCamera) {
  const all = ADVICE.stages.map(({ name, weight, text }) => ({ cost: weight * (stages[name] ?? 0), text: text.replace("{ms}", (stages[name] ?? 0).toFixed(0)) }));
  if (slowCamera && (stages.convert ?? 0) < 500 / slowCamera[0]) {
    const [given, promised] = slowCamera;
    const text = ADVICE.slowCamera.replace("{given}", String(given)).replace("{promised}", String(promised));
    all.push({ cost: 1000 / given - 1000 / promised + (stages.camera ?? 0), text });
  }
  return all.reduce((a, b) => (b.cost > a.cost ? b : a), { cost: ADVICE.worth, text: ADVICE.nothing }).text;
}
