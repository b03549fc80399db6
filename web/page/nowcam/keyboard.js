// Which keys the driver holds. Times are in milliseconds.
//
// A menu of the browser or the desktop takes the key-up events, and the page gets no blur event. So
// a key counts only while something shows that its key-up would reach us:
//
// - Auto-repeat shows it for all held keys. But only the last key pressed repeats, the repeating
//   ends when that key is let go, and users can turn it off.
// - A pointer that stays over the page shows it too. It must leave to click on a menu, and a menu
//   that opens by other means grabs it, which the page also sees as leaving.

/** Keys are let go after this long without such a sign. X11 starts to repeat after 660 ms. */
const UNCONFIRMED = 800;
/** Repeats follow each other within this time, and the first one never comes so soon after a press. */
const REPEAT_GAP = 150;
/** An event that has waited for longer than a command may live is no longer what the driver means. */
const STALE = 250;
/** These open the desktop's menus, which need not grab the pointer. */
const SYSTEM_KEY = /^(Alt|Meta)/;

/** @param {Event} event */
export const isStale = (event) => performance.now() - event.timeStamp > STALE;

export class Keyboard {
  /** @type {Set<string>} */
  held = new Set();
  /** Keys were let go for want of a sign, and nothing has reached the page since. */
  menuMayBeOpen = false;
  /** When a key last repeated that does not count, because its press did not. */
  ignoredAt = -Infinity;
  #onChange;
  #takes;
  #heardAt = 0;
  #isRepeating = false;
  #pointerIsOver = false;
  #pointerStayed = false;
  /** Keys may have gone down unseen. The first repeat of such a key can look like a press. */
  #wasDeaf = true;
  /** The first press after that, which counts unless a repeat follows at once. @type {KeyboardEvent | null} */
  #unproven = null;

  /** @param {AbortSignal} signal @param {(event: KeyboardEvent) => boolean} takes Whether a key is for the robot. @param {() => void} onChange */
  constructor(signal, takes, onChange) {
    this.#takes = takes;
    this.#onChange = onChange;
    // These listen first, so that no handler of a dashboard can swallow a key-up.
    const first = { signal, capture: true };
    addEventListener("keydown", (event) => this.#onKeyDown(event), first);
    addEventListener("keyup", (event) => this.#onKeyUp(event), first);
    const page = document.documentElement;
    const onOver = (/** @type {PointerEvent} */ { pointerType, target }) => {
      if (pointerType === "touch") return;
      // What happens over another page's frame is not told to this one.
      this.#pointerIsOver = !(target instanceof HTMLIFrameElement);
      this.#pointerStayed &&= this.#pointerIsOver;
    };
    const onLeave = (/** @type {PointerEvent} */ { pointerType }) => {
      if (pointerType !== "touch") this.#pointerIsOver = this.#pointerStayed = false;
    };
    const onDown = (/** @type {PointerEvent} */ { button, shiftKey, target }) => {
      this.menuMayBeOpen = false;
      // With Shift, Firefox opens its context menu without asking the page. A list to choose from is a menu too.
      if ((button === 2 && shiftKey) || target instanceof HTMLSelectElement) this.#pointerStayed = false;
    };
    page.addEventListener("pointerover", onOver, first);
    page.addEventListener("pointermove", onOver, first);
    page.addEventListener("pointerleave", onLeave, { signal });
    page.addEventListener("pointerdown", onDown, first);
  }

  /** Forgets the held keys, so that each needs a new press. @param {boolean} [deaf] Whether key events may go elsewhere. */
  letGo(deaf = false) {
    this.held.clear();
    this.#unproven = null;
    this.#wasDeaf ||= deaf;
    this.menuMayBeOpen = false;
  }

  /** @param {number} now */
  poll(now) {
    if (this.#unproven && now - this.#unproven.timeStamp > REPEAT_GAP) {
      this.held.add(this.#unproven.code);
      this.#unproven = null;
    }
    if (this.held.size === 0 || now - this.#heardAt < UNCONFIRMED) return;
    if (this.#isRepeating || !this.#pointerStayed || [...this.held].some((code) => SYSTEM_KEY.test(code))) {
      this.letGo(true);
      this.menuMayBeOpen = true;
    }
  }

  /** @param {KeyboardEvent} event */
  #onKeyDown(event) {
    // The repeats broke off with the pointer away, so a menu may have come and gone.
    if (!event.repeat && this.#isRepeating && !this.#pointerStayed && event.timeStamp - this.#heardAt > 2 * REPEAT_GAP) this.letGo(true);
    const wasDeaf = this.#wasDeaf;
    this.#hear(event);
    this.#wasDeaf = false;
    if (!this.#takes(event)) return;
    event.preventDefault();
    if (event.repeat) {
      if (this.#unproven?.code === event.code && event.timeStamp - this.#unproven.timeStamp <= REPEAT_GAP) this.#unproven = null;
      if (!this.held.has(event.code)) this.ignoredAt = performance.now();
    } else if (!isStale(event)) {
      if (wasDeaf) this.#unproven = event;
      else this.held.add(event.code);
      this.#onChange();
    }
  }

  /** @param {KeyboardEvent} event */
  #onKeyUp(event) {
    // A key that closes a menu has its key-down there and its key-up here, and proves nothing about the others.
    if (event.code === "Escape") this.letGo();
    if (this.held.has(event.code) || this.held.size === 0) this.#hear(event);
    if (this.#takes(event)) event.preventDefault();
    if (this.#unproven?.code === event.code) this.#unproven = null;
    // On a Mac, no key-up event comes for a key that is released while Command is held.
    if (event.key === "Meta") this.held.clear();
    this.held.delete(event.code);
    this.#onChange();
  }

  /** @param {KeyboardEvent} event */
  #hear({ repeat }) {
    this.#heardAt = performance.now();
    this.#isRepeating = repeat;
    this.#pointerStayed = this.#pointerIsOver;
    this.menuMayBeOpen = false;
  }
}
