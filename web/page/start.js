// Loads the page's modules, or says why this browser cannot run them. It is written in ES5, which
// even the oldest browser parses.

(function () {
  /** @param {string} advice */
  function refuse(advice) {
    /** @type {HTMLElement} */ (document.getElementById("headline")).textContent = "This browser cannot play the stream";
    /** @type {HTMLElement} */ (document.getElementById("detail")).textContent = advice;
  }

  // Each browser that has `Object.hasOwn` also knows the syntax of the modules.
  if (!Object.hasOwn || !HTMLVideoElement.prototype.requestVideoFrameCallback) {
    return refuse("It is too old. Update it to Chrome or Edge 93, Safari 15.4, Firefox 132, or later.");
  }
  if (!window.RTCPeerConnection) return refuse("It has no WebRTC, or that is turned off. Turn it on, or use another browser.");
  var script = document.createElement("script");
  script.type = "module";
  script.src = "main.js";
  script.onerror = function () {
    refuse("A part of the page did not load. Reload the page.");
  };
  document.head.appendChild(script);
})();
