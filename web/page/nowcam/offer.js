// The video sections of our offer.

/** A browser lists some thirty codecs in each section. With several, the offer would outgrow TCP's first window. */
function bestCodecs() {
  const codecs = RTCRtpReceiver.getCapabilities?.("video")?.codecs ?? [];
  const profileOf = (/** @type {RTCRtpCodec} */ it) => /profile-level-id=(42|4d|64)/i.exec(it.sdpFmtpLine ?? "")?.[1].toLowerCase() ?? "";
  const usable = codecs.filter((it) => /h264/i.test(it.mimeType) && it.sdpFmtpLine?.includes("packetization-mode=1") && profileOf(it));
  const best = usable.sort((a, b) => parseInt(profileOf(b), 16) - parseInt(profileOf(a), 16)).slice(0, 1);
  return best.length > 0 ? [...best, ...codecs.filter((it) => /rtx/i.test(it.mimeType))] : [];
}

/** @param {RTCPeerConnection} peer @param {number} count */
export function addVideos(peer, count) {
  const codecs = count > 1 ? bestCodecs() : [];
  return Array.from({ length: count }, () => {
    const video = peer.addTransceiver("video", { direction: "recvonly" });
    if (codecs.length > 0) video.setCodecPreferences?.(codecs);
    return video;
  });
}
