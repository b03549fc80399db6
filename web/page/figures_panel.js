// Shows the figures, the delay's stacked bar, and a graph of the last minute.

import { element, make, setText } from "./elements.js";

const SECONDS = 60;
/** A stage of fewer milliseconds is in the bar, but has no label. */
const LABELLED_MS = 0.5;
/** The two lines get different shares of the graph's height, so that steady ones do not cover each other. */
const LINES = [
  { id: "delay", unit: "ms", height: 90 },
  { id: "rate", unit: "kbit/s", height: 60 },
];

/** Each second's delay and rate, the newest first. @type {(number | null)[][]} */
const history = [];

/** Call it once a second. @param {import("./nowcam.js").Robot["figures"]} figures @param {HTMLVideoElement} video */
export function showFigures(figures, video) {
  const stages = figures?.stages ?? [];
  const delay = stages.length > 0 ? stages.reduce((sum, it) => sum + it.ms, 0) : null;
  history.unshift([delay, figures?.kbps ?? null]);
  history.splice(SECONDS);
  const lines = figures && [
    `delay ${(delay ?? figures.delay).toFixed(0)} ms  ${figures.fps.toFixed(0)} pictures a second  ${video.videoWidth}x${video.videoHeight}`,
    `round trip ${figures.roundTrip.toFixed(0)} ms  ${figures.kbps.toFixed(0)} kbit/s  ${figures.loss.toFixed(1)} % lost`,
  ];
  setText(element("numbers"), lines?.join("\n") ?? "no sender");
  setText(element("advice"), figures?.advice ?? "");
  const coloured = (/** @type {import("./nowcam/stages.js").Stage} */ { colour, ms }, text = "") => {
    const span = make("span", text);
    Object.assign(span.style, { background: colour, flexGrow: text ? 0 : 1000 * ms });
    return span;
  };
  element("bar").replaceChildren(...stages.map((it) => coloured(it)));
  element("legend").replaceChildren(...stages.filter((it) => it.ms >= LABELLED_MS).map((it) => coloured(it, `${it.words} ${it.ms.toFixed(0)}`)));
  LINES.forEach(({ id, unit, height }, index) => {
    const values = history.map((it) => it[index]);
    const most = Math.max(1, ...values.map((it) => it ?? 0));
    const step = (/** @type {number | null} */ value, /** @type {number} */ age) =>
      value === null ? "" : `${(values[age - 1] ?? null) === null ? "M" : "L"}${SECONDS - 1 - age} ${(100 - (height * value) / most).toFixed(1)}`;
    element(`${id}-line`).setAttribute("d", values.map(step).join(""));
    setText(element(`${id}-scale`), `${id} up to ${most.toFixed(0)} ${unit}`);
  });
}
