// Tests the three modes of a channel between two of the page's links, across a bad network on virtual
// time. The test in a real browser shows that the sender speaks the same protocol.

import assert from "node:assert/strict";
import test from "node:test";

import { Inbox } from "../page/nowcam/inbox.js";
import { Link } from "../page/nowcam/link.js";
import { StreamIn } from "../page/nowcam/stream_in.js";
import { MAX_RELIABLE_BYTES, STREAM_WINDOW, field, join } from "../page/nowcam/wire.js";

/** Each direction has 25 ms of delay, a rate in bytes a millisecond, and a queue without a limit. */
class Network {
  now = 0;
  loss = 0;
  jitter = 0;
  rate = Infinity;
  longestQueue = 0;
  taken = [];
  mishaps = [];
  #seed = 1;
  #packets = [];

  constructor() {
    const listener = {
      wants: (channel) => channel !== "unwanted",
      take: (channel, bytes) => this.taken.push({ channel, bytes, at: this.now }),
      report: (channel, { reason, value }) => this.mishaps.push([channel, reason, value]),
    };
    this.links = [1, 0].map((to) => {
      let freeAt = 0;
      const send = (packet) => {
        freeAt = Math.max(freeAt, this.now) + packet.length / this.rate;
        this.longestQueue = Math.max(this.longestQueue, freeAt - this.now);
        if (this.#random() >= this.loss) this.#packets.push({ to, packet, at: freeAt + 25 + this.#random() * this.jitter });
      };
      return Object.assign(new Link({ bufferedAmount: 0, send }, listener), { status: {} });
    });
    this.run(200);
  }

  send(channel, mode, bytes, expiry = 250) {
    return this.links[0].channels.push(channel, mode, bytes, this.now + expiry);
  }

  run(time) {
    for (const end = this.now + time; this.now < end; this.now += 5) {
      const arrived = this.#packets.filter((it) => it.at <= this.now).sort((a, b) => a.at - b.at);
      this.#packets = this.#packets.filter((it) => it.at > this.now);
      for (const { to, packet } of arrived) this.links[to].receive(this.now, packet.buffer);
      for (const link of this.links) link.poll(this.now);
    }
  }

  /** Sends 200 numbered messages a second, and returns the numbers that came. */
  count(mode, messages) {
    for (let number = 0; number < messages; number++) {
      this.send("count", mode, field(4, number));
      this.run(5);
    }
    this.run(1000);
    return this.taken.filter((it) => it.channel === "count").map((it) => Buffer.from(it.bytes).readUint32BE());
  }

  #random() {
    return (this.#seed = (this.#seed * 48271) % 0x7fffffff) / 0x7fffffff;
  }
}

const pattern = (length) => Uint8Array.from({ length }, (_, at) => at % 251);
const rough = () => Object.assign(new Network(), { loss: 0.03, jitter: 20 });

test("latest never gives a message after a newer one, and all gives each of them once", () => {
  const latest = rough().count("latest", 4000);
  assert.ok(latest.every((number, at) => at === 0 || number > latest[at - 1]));
  assert.ok(latest.length > 2000 && latest.length < 4000 && latest.at(-1) === 3999, `${latest.length}`);
  const all = rough().count("all", 4000);
  assert.ok(new Set(all).size === all.length && all.length >= 3996, `${all.length}`);
});

test("the largest message and an empty one arrive whole in each mode", () => {
  for (const mode of ["latest", "all", "reliable"]) {
    const network = rough();
    for (const length of [60000, 0]) {
      network.send("file", mode, pattern(length), 5000);
      network.run(5000);
    }
    assert.deepEqual(network.taken.map((it) => it.bytes), [pattern(60000), pattern(0)]);
    assert.equal(network.links[0].channels.queued("file"), 0);
  }
});

test("reliable keeps the order through an outage, and names what a closed connection leaves unconfirmed", () => {
  const [network, lengths] = [rough(), [3, 1500000, 0, 1100, 1]];
  for (const length of lengths) network.send("file", "reliable", pattern(length));
  for (const [loss, time] of [[0.03, 1000], [1, 3000], [0.03, 30000]]) Object.assign(network, { loss }).run(time);
  assert.deepEqual(network.taken.map((it) => it.bytes), lengths.map(pattern));
  network.send("file", "reliable", pattern(1));
  network.links[0].channels.close();
  assert.deepEqual(network.mishaps, [["file", "unconfirmed", 1]]);
});

test("an upload keeps a slow link's queue short, and holds up no other channel", () => {
  const network = Object.assign(new Network(), { rate: 125 });
  network.send("file", "reliable", pattern(1000000));
  network.run(1000);
  network.longestQueue = 0;
  assert.equal(network.count("all", 400).length, 400);
  // After 16 s in all, it has had at least half of the link.
  network.run(12000);
  assert.equal(network.taken.at(-1).bytes.length, 1000000);
  assert.ok(network.longestQueue < 80, `${network.longestQueue}`);
});

test("a message that nobody listens to is refused in each mode, and the rest of it is not sent", () => {
  for (const mode of ["latest", "all", "reliable"]) {
    const network = new Network();
    network.send("unwanted", mode, pattern(mode === "reliable" ? 5000000 : 9));
    network.run(300);
    assert.deepEqual([network.taken, network.mishaps, network.links[0].channels.queued("unwanted")], [[], [["unwanted", 3, 0]], 0]);
  }
});

test("a channel holds a bounded amount while the link is down, and says what expired unsent", () => {
  const network = Object.assign(new Network(), { loss: 1 });
  const accepted = (mode, bytes) => Array.from({ length: 20 }, () => network.send(mode, mode, bytes)).filter(Boolean).length;
  assert.deepEqual([accepted("latest", pattern(60000)), accepted("all", pattern(60000)), accepted("reliable", new Uint8Array(MAX_RELIABLE_BYTES))], [20, 8, 2]);
  assert.equal(network.links[0].channels.queued("latest"), 480000);
  network.run(300);
  assert.deepEqual(network.mishaps.sort(), [["all", "unsent", 0], ["latest", "unsent", 0]]);
});

test("what is late, too large or beyond the window is not given out, and a gap is told", () => {
  const seen = [];
  const taker = { wants: () => true, take: (bytes) => seen.push([...bytes]), missed: (count) => seen.push(count) };
  const inbox = new Inbox("all", taker);
  inbox.receive({ sequence: 0, life: 250, index: 0, count: 1, bytes: pattern(1) }, 251);
  for (const index of [0, 1]) inbox.receive({ sequence: 1, life: 250, index, count: 2, bytes: pattern(40000) }, 0);
  const stream = new StreamIn(taker);
  stream.receive(STREAM_WINDOW, join([field(4, 1), [9]]));
  stream.receive(0, join([field(4, 2 ** 31 + 5), field(4, MAX_RELIABLE_BYTES + 1), [1, 2, 3]]));
  stream.receive(9 + MAX_RELIABLE_BYTES, join([field(4, 1), [7]]));
  assert.deepEqual(seen, [5, [7]]);
  const end = MAX_RELIABLE_BYTES + 14;
  assert.deepEqual(stream.notice(0), { reason: 7, value: MAX_RELIABLE_BYTES, refused: 1, done: end, received: end, limit: end + STREAM_WINDOW });
});
