// Tests the page's packets and its idea of the sender's clock, on virtual time.

import assert from "node:assert/strict";
import test from "node:test";

import { Link } from "../page/nowcam/link.js";

const LISTENER = { wants: () => true, take() {}, report() {} };
const linkTo = (send) => new Link({ bufferedAmount: 0, send: (packet) => send(packet.buffer) }, LISTENER);

function header(number, sent, acknowledged) {
  const view = new DataView(new ArrayBuffer(24));
  view.setUint8(0, 0xc0);
  [number, sent, acknowledged].forEach((field, index) => view.setUint32(1 + 4 * index, field));
  return view.buffer;
}

test("a lasting one-way delay is not learned away, also when the sender's clock wraps", () => {
  for (const [up, down] of [[10, 1510], [1510, 10]]) {
    const stampAt = (time) => (2 ** 32 - 1e6 + 10 * time) % 2 ** 32;
    const replies = [];
    let now = 0;
    const link = linkTo((packet) => {
      const [there, back] = now < 1000 ? [10, 10] : [up, down];
      replies.push([now + there + back, header(0, stampAt(now + there), new DataView(packet).getUint32(1))]);
    });
    for (; now < 3600e3; now += 10) {
      link.poll(now);
      while (replies[0]?.[0] <= now) link.receive(now, replies.shift()[1]);
    }
    assert.equal(link.roundTrip, 1520);
    assert.equal(link.timeOf(stampAt(now)), now);
  }
});

test("an input state waits for the first acknowledgement, and acknowledges the sender's packets", () => {
  const sent = [];
  const link = linkTo((packet) => sent.push(Buffer.from(packet).toString("hex")));
  link.sendInput(0, Uint8Array.of(7));
  assert.deepEqual(sent, []);
  link.poll(0);
  for (const number of [1, 4, 3]) link.receive(10, header(number, 0, 1));
  link.sendInput(12, Uint8Array.of(7));
  const fields = "c0 00000002 00000078 00000004 000000000000000b 0014 05 696e707574 00000000 00fa 0000 0001 0001 07";
  assert.equal(sent[1], fields.replaceAll(" ", ""));
});

test("a choice of cameras is repeated until the status shows it", () => {
  const sent = [];
  const link = linkTo((packet) => new Uint8Array(packet)[0] === 0xc4 && sent.push([now, Buffer.from(packet).toString("hex")]));
  let now = 0;
  link.choose([0]);
  link.choose([2, 0]);
  for (; now < 2000; now += 10) {
    link.status = { order: now < 400 ? [0] : [2, 0] };
    link.poll(now);
  }
  assert.deepEqual(sent, [0, 30, 280].map((at) => [at, "c4000000010200"]));
});

test("no packet makes the link throw, or gives it a status", () => {
  let seed = 1;
  const random = (below) => (seed = (seed * 48271) % 0x7fffffff) % below;
  const [link, talking] = [linkTo(() => {}), Object.assign(linkTo(() => {}), { status: {} })];
  for (const mode of ["latest", "all", "reliable"]) talking.channels.push(mode[0], mode, new Uint8Array(9999), 50e3);
  for (let now = 0; now < 50e3; now++) {
    const packet = Uint8Array.from({ length: random(60) }, (_, at) => (at === 0 ? 0xc0 + random(9) : random(3) === 0 ? random(256) : 0));
    // Few random bytes are a channel's name.
    const name = [0xc1, 0xc7].includes(packet[0]) ? 10 : 23;
    if (packet.length > name + 2 && random(2)) packet.set([1, "lar".charCodeAt(random(3))], name);
    for (const it of [link, talking]) {
      it.receive(now, packet.buffer);
      it.poll(now);
    }
  }
  for (const text of ["null", "7", '{"id":1,"name":[]}']) link.receive(0, Uint8Array.of(0xc2, ...Buffer.from(text)).buffer);
  assert.equal(link.status, null);
  assert.ok(Number.isFinite(link.roundTrip));
});
