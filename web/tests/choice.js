// Tests the choice of cameras, and how a link gives it.

import assert from "node:assert/strict";
import test from "node:test";

import { addressOf } from "../page/nowcam/address.js";
import { Choice } from "../page/nowcam/choice.js";

const three = () => Object.assign(new Choice(), { names: ["front", "rear", "arm"] });

test("a swap exchanges two places, and a camera that the sender gains is still taken", () => {
  const choice = three();
  choice.swap("arm");
  assert.deepEqual(choice.order, ["arm", "rear", "front"]);
  assert.deepEqual(choice.among(["mast", "front", "arm"]), ["arm", "front", "mast"]);
});

test("only the chosen cameras are taken, or all if none of them exists", () => {
  const choice = three();
  choice.choose(["rear", "back", "front", "rear"]);
  assert.deepEqual([choice.order, choice.unknown], [["rear", "front"], ["back"]]);
  choice.swap("arm");
  assert.deepEqual(choice.order, ["arm", "front", "rear"]);
  choice.choose(["back"]);
  assert.deepEqual(choice.order, choice.names);
});

test("a link names cameras before or after its token, and keeps its rights off plain HTTP", () => {
  globalThis.location = new URL("https://dashboard.example/");
  const read = (link) => (({ whep, token, cameras }) => [whep.href, token, ...cameras])(addressOf(link));
  assert.deepEqual(read("https://robot/a/?camera=rear&camera=arm#w.c"), ["https://robot/a/whep?modes", "w.c", "rear", "arm"]);
  assert.deepEqual(read("http://robot/#w.c?camera=rear&camera=arm"), ["http://robot/whep?modes", "w", "rear", "arm"]);
  assert.deepEqual(read("http://localhost:1/#w.c"), ["http://localhost:1/whep?modes", "w.c"]);
  assert.deepEqual(read("https://hub/watch?robot=a%26b#w"), ["https://hub/whep?modes&robot=a%26b", "w"]);
});
