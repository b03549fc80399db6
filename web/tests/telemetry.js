// Tests how a status becomes text, and when it is old.

import assert from "node:assert/strict";
import test from "node:test";

import { Telemetry } from "../page/nowcam/telemetry.js";

function linesOf(text) {
  const telemetry = new Telemetry();
  telemetry.take(0, Buffer.from(text));
  return telemetry.read(0).lines;
}

test("each field is one line of at most 64 characters, whatever it holds", () => {
  const status = { battery: "78 %", speed: 1.2, arm: { x: [1, null] }, "two\nlines": "a\u202e\u2028b", long: "😀".repeat(99) };
  assert.deepEqual(linesOf(JSON.stringify(status)), ["battery 78 %", "speed 1.2", 'arm {"x":[1,null]}', "two\\nlines a\\u{202e}\\u{2028}b", `long ${"😀".repeat(58)}…`]);
});

test("after 16 fields, a last line counts the rest", () => {
  const fields = (length) => JSON.stringify(Object.fromEntries(Array.from({ length }, (_, at) => [`f${at}`, at])));
  assert.deepEqual([linesOf(fields(16)).slice(15), linesOf(fields(40)).slice(15)], [["f15 15"], ["f15 15", "24 more left out"]]);
});

test("what is no JSON object is named, with the cure", () => {
  for (const text of ["", "78 %", "[1]", "null", "7", '{"a":', "[".repeat(50000)]) assert.match(linesOf(text).join(), /no JSON object.*Send one/);
  assert.match(linesOf(" ".repeat(60001)).join(), /over 60000 bytes/);
});

test("a status is old after 2 s or three usual intervals, and an outage is not usual", () => {
  for (const [times, life] of [[[0], 2000], [[0, 100, 200], 2000], [[0, 5000, 10000], 15000], [[0, 100, 60000], 2000]]) {
    const telemetry = new Telemetry();
    for (const time of times) telemetry.take(time, Buffer.from("{}"));
    assert.deepEqual([0, 1].map((more) => telemetry.read(times.at(-1) + life + more).isOld), [false, true]);
  }
});
