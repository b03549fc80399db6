// Turns the messages of the channel `status` into lines of text, as common/src/telemetry.rs does for the
// window. Times are in milliseconds.

const MAX_FIELDS = 16;
const MAX_CHARACTERS = 64;
/** Only a reliable message can be larger, and parsing that would hold up the controls. */
const MAX_BYTES = 60000;
/** A status is old after this long, or after this many of its usual intervals if that is longer. */
const OLD = { time: 2000, intervals: 3 };
/** The usual interval is the median of this many, so that one outage does not count. */
const INTERVALS = 5;
const NO_OBJECT = ["The status is no JSON object.", 'Send one such as {"battery":"78 %"}.'];

export class Telemetry {
  /** @type {Uint8Array | null} */
  #unread = null;
  /** @type {string[]} */
  #lines = [];
  /** @type {number | null} */
  #at = null;
  /** @type {number[]} */
  #intervals = [];

  /** @param {number} now @param {Uint8Array} bytes */
  take(now, bytes) {
    if (this.#at !== null) this.#intervals = [...this.#intervals, now - this.#at].slice(-INTERVALS);
    [this.#at, this.#unread] = [now, bytes];
  }

  /** @param {number} now */
  read(now) {
    if (this.#unread) [this.#lines, this.#unread] = [linesOf(this.#unread), null];
    const usual = [...this.#intervals].sort((a, b) => a - b)[(this.#intervals.length - 1) >> 1] ?? 0;
    return { lines: this.#lines, isOld: this.#at !== null && now - this.#at > Math.max(OLD.time, OLD.intervals * usual) };
  }
}

/** @param {Uint8Array} bytes */
function linesOf(bytes) {
  if (bytes.length > MAX_BYTES) return [`The status is over ${MAX_BYTES} bytes.`, "Send less."];
  try {
    const status = JSON.parse(new TextDecoder().decode(bytes));
    if (typeof status !== "object" || status === null || Array.isArray(status)) return NO_OBJECT;
    const fields = Object.entries(status);
    const shown = fields.slice(0, MAX_FIELDS);
    const lines = shown.map(([name, value]) => oneLine(`${name} ${typeof value === "string" ? value : JSON.stringify(value)}`));
    return fields.length > shown.length ? [...lines, `${fields.length - shown.length} more left out`] : lines;
  } catch {
    // This is also where values end up that are nested too deeply for the stack.
    return NO_OBJECT;
  }
}

/** A character that would begin another line, or turn the direction of the text, is spelled out. @param {string} text */
function oneLine(text) {
  const spell = (/** @type {string} */ it) => ({ "\n": "\\n", "\r": "\\r", "\t": "\\t" })[it] ?? `\\u{${it.charCodeAt(0).toString(16)}}`;
  const characters = [...text.slice(0, 2 * MAX_CHARACTERS + 2).replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, spell)];
  return characters.length > MAX_CHARACTERS ? `${characters.slice(0, MAX_CHARACTERS - 1).join("")}…` : characters.join("");
}
