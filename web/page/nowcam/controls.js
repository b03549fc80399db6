// The state of the controls, as the robot gets it, and the gamepads' part in it.

/** A worn stick does not return quite to zero. */
const REST = 0.15;
/** A state must fit one packet. */
const MAX_NAMES = 16;
const NAME = /^\w{1,24}$/;
/** The window's names for the buttons of the standard gamepad layout. The two triggers are axes. */
const BUTTONS = [
  "a", "b", "x", "y", "leftshoulder", "rightshoulder", "", "", "back", "start",
  "leftstick", "rightstick", "dpup", "dpdown", "dpleft", "dpright", "guide",
];

/** @typedef {{keys: string[], buttons: string[], axes: number[]}} State */

/** @type {State} */
export const NEUTRAL = { keys: [], buttons: [], axes: [0, 0, 0, 0, 0, 0] };

export function gamepads() {
  return [...(navigator.getGamepads?.() ?? [])].filter((pad) => pad !== null);
}

export function gamepadState() {
  const stateOf = (/** @type {Gamepad} */ { axes, buttons }) => ({
    buttons: BUTTONS.filter((name, index) => name && buttons[index]?.pressed),
    axes: [axes[0], axes[1], axes[2], axes[3], buttons[6]?.value, buttons[7]?.value],
  });
  return merge(gamepads().filter((pad) => pad.mapping === "standard").map(stateOf));
}

/** Each axis takes the control that is pushed furthest. @param {Partial<State>[]} states @returns {State} */
export function merge(states) {
  const furthest = (/** @type {number} */ axis) => states.map((it) => it.axes?.[axis] ?? 0).reduce((a, b) => (Math.abs(b) > Math.abs(a) ? b : a), 0);
  return {
    keys: [...new Set(states.flatMap((it) => it.keys ?? []))].sort(),
    buttons: BUTTONS.filter((name) => name && states.some((it) => it.buttons?.includes(name))),
    axes: NEUTRAL.axes.map((_, axis) => Math.round(1000 * furthest(axis)) / 1000),
  };
}

/** A copy of a dashboard's state. The robot's program counts on its form, so any other is an error. @param {Partial<State>} state */
export function checked({ keys = [], buttons = [], axes = [] }) {
  if (axes.length > NEUTRAL.axes.length || !axes.every((it) => Number.isFinite(it) && Math.abs(it) <= 1)) throw new RangeError("The axes are up to six numbers from -1 to 1.");
  if (keys.length > MAX_NAMES || !keys.every((it) => typeof it === "string" && NAME.test(it))) throw new RangeError(`The keys are up to ${MAX_NAMES} names such as KeyW.`);
  if (!buttons.every((it) => it && BUTTONS.includes(it))) throw new RangeError(`The buttons are ${BUTTONS.filter(Boolean).join(", ")}.`);
  return merge([{ keys, buttons, axes }]);
}

/** @param {State} state */
export function isAtRest({ keys, buttons, axes }) {
  return keys.length + buttons.length === 0 && axes.every((axis) => Math.abs(axis) <= REST);
}
