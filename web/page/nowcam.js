// The script module for dashboards, which our own page is built on too. It joins the parts in
// `nowcam/`, and docs/dashboards.md describes it. Times are in milliseconds.

import { addressOf } from "./nowcam/address.js";
import { Choice } from "./nowcam/choice.js";
import { cameraOf, senderIsSilent } from "./nowcam/condition.js";
import { Drive } from "./nowcam/drive.js";
import { isStale } from "./nowcam/keyboard.js";
import { Post } from "./nowcam/post.js";
import { unknownCameras, unknownGamepad, whatHolds, whyNotAllowed, whyNotDriving } from "./nowcam/reasons.js";
import { Requests } from "./nowcam/requests.js";
import { Screens } from "./nowcam/screens.js";
import { Session } from "./nowcam/session.js";
import { adviceOn, listStages, splitDelay } from "./nowcam/stages.js";
import { Talk } from "./nowcam/talk.js";
import { Telemetry } from "./nowcam/telemetry.js";

const REFRESH_INTERVAL = 100;

/** Connects, and again whenever the connection ends. @param {string | URL} link From `--web-link` of the sender or the hub. @param {{cameras?: string[]}} [options] */
export function connect(link, options = {}) {
  return new Robot(addressOf(link), options.cameras);
}

/** It fires `change` ten times a second and after each call that changes it, and `refusal` with a `Refusal` as its `detail`. */
export class Robot extends EventTarget {
  #address;
  #closing = new AbortController();
  #choice = new Choice();
  #screens = new Screens();
  #post = new Post((detail) => this.dispatchEvent(new CustomEvent("refusal", { detail })));
  #requests = new Requests(this.#post);
  #telemetry = new Telemetry();
  #talk = new Talk();
  #drive = new Drive(this.#closing.signal, () => this.#screens.pictureOf(this.order[0]));
  #session = new Session({
    choice: this.#choice,
    screens: this.#screens,
    post: this.#requests,
    onClosed: () => this.#requests.close(),
    onChange: () => this.#refresh(),
    onStranger: () => this.#letGo(),
  });
  /** @type {HTMLAudioElement | null} */
  #audio = null;
  #isTelling = false;

  /** @param {import("./nowcam/address.js").Address} address */
  constructor(address, cameras = address.cameras) {
    super();
    this.#address = address;
    this.#choice.choose(cameras);
    this.listen("status", ({ bytes }) => this.#telemetry.take(performance.now(), bytes));
    const [{ signal }, timer] = [this.#closing, setInterval(() => this.#refresh(), REFRESH_INTERVAL)];
    signal.addEventListener("abort", () => clearInterval(timer));
    const onHidden = () => {
      this.#drive.turn(false);
      void this.#session.leave();
    };
    addEventListener("pagehide", onHidden, { signal });
    void this.#session.run(address);
  }

  /** The sender's name, or null until it has been reached. */
  get name() {
    return this.#session.sender?.name ?? null;
  }

  get isConnected() {
    return this.#session.status !== null;
  }

  /** All of the sender's cameras, in its own order. */
  get cameras() {
    return this.#choice.names.map((name) => this.camera(name));
  }

  /** The names of the cameras that are taken. The driver steers by the first. */
  get order() {
    return this.#choice.order;
  }

  /** Names the cameras that were asked for and do not exist, or is empty. */
  get cameraError() {
    const { names, unknown } = this.#choice;
    return unknownCameras([...unknown, ...this.#screens.wanted.filter((it) => names.length > 0 && !names.includes(it))], names);
  }

  /** Says what costs the stream delay or sharpness on its way, or is empty. */
  get detour() {
    return whatHolds(this.#session.status, Boolean(this.#session.connection?.meter.isTcp));
  }

  /** The newest message of the channel `status`, as lines of text. */
  get telemetry() {
    return this.#telemetry.read(performance.now());
  }

  get hasSound() {
    return Boolean(this.#session.status?.sound);
  }

  /** The first camera's delay, its stages and its frame rate, and the connection's figures, or null without one. */
  get figures() {
    if (!this.#session.connection) return null;
    const [{ meter, link }, picture] = [this.#session.connection, this.#screens.pictureOf(this.order[0])];
    const fps = meter.fps.get(picture?.trackId ?? "") ?? 0;
    const waits = meter.waits.get(picture?.trackId ?? "") ?? { buffer: 0, decode: 0 };
    const split = picture?.mean && fps > 0 ? splitDelay(picture.mean, waits, link.status?.stages ?? {}, link.leastRoundTrip) : null;
    const [stages, advice] = split ? [listStages(split), adviceOn(split, link.status?.slow_camera)] : [[], ""];
    return { delay: picture?.delay() ?? 0, stages, advice, fps, roundTrip: link.roundTrip, kbps: meter.kbps, loss: meter.loss };
  }

  /** `text` is "Driving" only while the robot confirms that it obeys. `forbidden` is why it never would. */
  get driving() {
    const [drive, { status }] = [this.#drive, this.#session];
    const forbidden = status ? whyNotAllowed("drive", status, this.#address) : "";
    const stopped = drive.isOn ? whyNotDriving(performance.now(), drive, this.#session, forbidden) : "";
    const [text, gamepad] = [drive.isOn ? stopped || "Driving" : "", drive.isOn && drive.unknownGamepad()];
    return { isOn: drive.isOn, isObeyed: drive.isOn && !stopped, text, forbidden, hint: gamepad ? unknownGamepad(gamepad) : "" };
  }

  get talking() {
    const [{ track, failure }, { status }] = [this.#talk, this.#session];
    const forbidden = status ? whyNotAllowed("talk", status, this.#address) : "";
    const isCutOff = !status || senderIsSilent(this.#session, performance.now());
    const unheard = isCutOff ? "there is no connection to the sender." : track?.muted ? "the system has muted the microphone." : forbidden;
    const text = !track ? failure : unheard ? `Microphone on, but ${unheard}` : "● Microphone live";
    return { isOn: track !== null, isHeard: track !== null && !unheard, text, forbidden };
  }

  /** How a camera is doing. Without a name it is the first, whose notice also says why there is no connection. */
  camera(name = this.order[0] ?? "") {
    return cameraOf(performance.now(), this.#session, name, this.#screens.pictureOf(name));
  }

  /** Shows a camera in an element, or without a name whichever is first. @param {HTMLVideoElement} video @param {string} [camera] */
  attach(video, camera) {
    this.#screens.attach(video, camera ?? null);
    this.#refresh();
  }

  /** @param {HTMLVideoElement} video */
  detach(video) {
    this.#screens.detach(video);
  }

  /** The sound has an element of its own, so that the picture never waits for it. @param {HTMLAudioElement} audio */
  attachSound(audio) {
    this.#audio = audio;
    this.#refresh();
  }

  /** Takes only these cameras, in this order, or with none all. @param {string[]} cameras */
  choose(cameras) {
    this.#choice.choose(cameras);
    this.#session.choose();
    this.#refresh();
  }

  /** Makes a camera the first. @param {string} camera */
  swap(camera) {
    const { names } = this.#choice;
    if (!names.includes(camera)) throw new RangeError(unknownCameras([camera], names));
    this.#choice.swap(camera);
    this.#session.choose();
    this.#refresh();
  }

  /** Sets a camera's controls, if any are given, and resolves to all of them. @param {Record<string, string | number>} [values] @param {string} [camera] */
  async controls(values = {}, camera = this.order[0]) {
    const set = Object.entries(values).map(([name, value]) => [name, String(value)]);
    return (await this.#requests.ask(this.#session.connection, { camera, set })).controls;
  }

  /** Resolves to one picture at its source's full size. @param {string} [camera] @param {"jpeg" | "png"} [format] */
  async snapshot(camera = this.order[0], format = "jpeg") {
    if (!["jpeg", "png"].includes(format)) throw new RangeError("A snapshot's format is jpeg or png.");
    const reply = await this.#requests.ask(this.#session.connection, { camera, snapshot: format });
    const captured = new Date(reply.wall_time_us / 1000);
    const name = `${reply.camera}-${captured.toISOString().replaceAll(":", "-")}.${format.replace("jpeg", "jpg")}`;
    return { camera: reply.camera, captured, robotTime: reply.robot_time_us / 1e6, file: new File([reply.file], name, { type: `image/${format}` }) };
  }

  /** Returns a function that ends the listening. @param {string} channel @param {(message: import("./nowcam/post.js").Message) => void} listener */
  listen(channel, listener) {
    return this.#post.listen(channel, listener);
  }

  /** Returns whether the message was queued. @param {string} channel @param {unknown} data @param {import("./nowcam/post.js").SendOptions} [options] */
  send(channel, data, options = {}) {
    return this.#post.send(this.isConnected ? this.#session.connection : null, channel, data, options);
  }

  /** The bytes that still wait on a channel, or that the sender has not confirmed. @param {string} channel */
  queued(channel) {
    return this.#session.connection?.link.channels.queued(channel) ?? 0;
  }

  /** @param {boolean} on @param {Event} [cause] A press that has waited while the page hung turns nothing on. */
  drive(on, cause) {
    this.#drive.turn(on && !this.#closing.signal.aborted && !(cause && isStale(cause)));
    this.#refresh();
  }

  /** Gives the state of the dashboard's own controls, which holds for 250 ms. @param {Partial<import("./nowcam/controls.js").State>} state */
  steer(state) {
    this.#drive.set(state);
  }

  /** Makes a touch stick of two elements. @param {HTMLElement} pad @param {HTMLElement} knob */
  attachStick(pad, knob) {
    this.#drive.attachStick(pad, knob);
  }

  /** Opens or closes the microphone. Without an argument, it does the opposite of the last call. @param {boolean} [on] */
  async talk(on) {
    await this.#talk.turn(!this.#closing.signal.aborted && on);
    this.#refresh();
  }

  /** Stops the robot, and frees our place at the sender. */
  async close() {
    this.#letGo();
    this.#closing.abort();
    this.#screens.clear();
    await this.#session.close();
  }

  #letGo() {
    this.#drive.turn(false);
    this.#talk.stop(false);
  }

  /** Commands and the microphone go only to a sender that has said who it is. */
  #refresh() {
    const { connection, status } = this.#session;
    this.#screens.update(connection, this.order[0]);
    if (this.#audio) connection?.playSound(this.#audio);
    this.#drive.aim(connection && status?.drive === "ok" ? connection.link : null);
    this.#talk.poll();
    const microphone = status && connection?.audio.sender;
    if (microphone && microphone.track !== this.#talk.track) microphone.replaceTrack(this.#talk.track).catch(() => {});
    // A listener may call us, and is not told of what it has itself changed.
    if (this.#isTelling) return;
    this.#isTelling = true;
    queueMicrotask(() => {
      this.dispatchEvent(new Event("change"));
      this.#isTelling = false;
    });
  }
}
