// Changes the page's elements. Text only ever reaches the page through `textContent`.

/** @param {string} id */
export const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @template {keyof HTMLElementTagNameMap} Tag @param {Tag} tag */
export const make = (tag, text = "") => Object.assign(document.createElement(tag), { textContent: text });

/** Leaves equal text alone, so that a screen reader does not say it again. @param {Element} node @param {string} text */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** @param {Element} node @param {string} name @param {string} value */
export function setAttribute(node, name, value) {
  if (node.getAttribute(name) !== value) node.setAttribute(name, value);
}

/** @param {HTMLElement} button @param {(event: MouseEvent) => void} action */
export function onPress(button, action) {
  button.addEventListener("click", (event) => {
    // After a click, Space and Enter are for the robot again. The keyboard's own clicks have no count.
    if (event.detail > 0) button.blur();
    action(event);
  });
  // Holding Enter would press the button again and again.
  button.addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault());
  // A browser makes no click of a tap while another finger is down, as on the stick.
  button.addEventListener("touchend", (event) => {
    const { clientX, clientY } = event.changedTouches[0];
    if (event.touches.length === 0 || !button.contains(document.elementFromPoint(clientX, clientY))) return;
    event.preventDefault();
    button.click();
  });
}
