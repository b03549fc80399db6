// Which cameras a viewer takes, and which is first. It goes by their names, so it outlives a connection.

export class Choice {
  /** The sender's cameras in its own order, once they are known. @type {string[]} */
  names = [];
  /** With none, all are taken. @type {string[]} */
  #only = [];
  /** @type {string[]} */
  #preferred = [];

  /** The cameras that are taken, the first first. */
  get order() {
    return this.among(this.names);
  }

  /** The chosen names that the sender does not have. */
  get unknown() {
    return this.names.length > 0 ? this.#only.filter((it) => !this.names.includes(it)) : [];
  }

  /** If none of the chosen cameras exists, all are taken, which is of more use than an empty screen. @param {string[]} names */
  among(names) {
    const taken = names.some((it) => this.#only.includes(it)) ? names.filter((it) => this.#only.includes(it)) : names;
    return [...new Set([...this.#preferred, ...taken])].filter((it) => taken.includes(it));
  }

  /** @param {string[]} names */
  choose(names) {
    if (!Array.isArray(names) || names.some((it) => typeof it !== "string")) throw new TypeError('Cameras are chosen by a list of names, such as ["rear", "front"].');
    this.#only = this.#preferred = [...new Set(names)];
  }

  /** The camera and the first one change places. One that was not taken is taken from now on. @param {string} name */
  swap(name) {
    const order = this.order;
    if (!order.includes(name) && this.#only.length > 0) this.#only = [...new Set([...this.#only, name])];
    this.#preferred = [...new Set([name, ...order.slice(1).map((it) => (it === name ? order[0] : it)), ...order, ...this.#preferred.filter((it) => this.#only.includes(it))])];
  }
}
