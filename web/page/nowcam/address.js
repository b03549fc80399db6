// What a link says: where the sender is, or a hub and its robot, the token, and which cameras to take.

const LOOPBACK = /^(localhost|127\.\d+\.\d+\.\d+|\[::1\])$/;

/** `isPrivate` means that the network cannot read our requests. @typedef {{whep: URL, token: string, isPrivate: boolean, cameras: string[]}} Address */

/** @param {string | URL} link @returns {Address} */
export function addressOf(link) {
  const url = new URL(link, location.href);
  // People also add `?camera=` to the end of the link, where it is a part of the fragment.
  const [token, ...queries] = url.hash.slice(1).split(/[?&]/);
  const cameras = [url.search, ...queries].flatMap((it) => new URLSearchParams(it).getAll("camera"));
  const isPrivate = url.origin === location.origin ? isSecureContext : url.protocol === "https:" || LOOPBACK.test(url.hostname);
  const [whep, robot] = [new URL("whep", url), url.searchParams.get("robot")];
  // The query `modes` tells us from an older page, which has only the mode `latest`.
  whep.search = robot === null ? "modes" : `modes&robot=${encodeURIComponent(robot)}`;
  // The part of the token that has the key's rights is kept off a network that could read it.
  return { whep, token: isPrivate ? token : token.split(".")[0], isPrivate, cameras };
}
