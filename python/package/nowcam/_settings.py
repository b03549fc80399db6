"""The keywords of Sender and Receiver. Each is a flag of the programs, with _ in place of -."""

import os
from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict

Path = str | os.PathLike[str]
# Bits a second, or text such as "2.5M".
Rate = int | float | str
Size = tuple[int, int] | str
Prefer = Literal["delay", "picture"]
Flip = Literal["horizontal", "vertical", "both", "none"]
# The address to dial, or several addresses of one peer.
Host = str | Sequence[str] | None


class SharedSettings(TypedDict, total=False):
    name: str | None
    listen: int | str | None
    via: Sequence[str]
    relay: Sequence[str]
    relay_token_file: Path | None
    key_file: Path | None
    record: Path | None
    record_codec: Literal["same", "h264"]
    segment: float | str | None
    overwrite: bool
    stats: Path | None
    report: Path | None
    control: Mapping[str, str | float] | Sequence[str]
    dump_pcap: Path | None
    duration: float | str | None
    mtu: int
    dscp: Literal["on", "off"]
    sdp: Path | None
    data_port: Mapping[str, int | str] | str
    data_to: Mapping[str, str] | str
    data_expiry: Mapping[str, int] | int | str
    data_mode: Mapping[str, Literal["latest", "all", "reliable"]] | str
    no_echo_cancel: bool
    speaker: str | None
    audio: Path | None
    video: Path | None


class SenderSettings(SharedSettings, total=False):
    camera: Mapping[str, Path] | Sequence[str]
    loop: bool
    size: Size | Mapping[str, Size] | None
    fps: float | Mapping[str, float] | None
    rotate: int | Mapping[str, int]
    flip: Flip | Mapping[str, Flip]
    priority: Mapping[str, float]
    prefer: Prefer | Mapping[str, Prefer]
    video_out: Path | None
    camera_format: str | None
    codec: Literal["mpeg4", "h263", "h264"]
    audio_codec: Literal["aac-ld", "aac", "opus", "gsm", "g723"]
    audio_bitrate: Rate
    send_silence: bool
    max_bitrate: Rate | Mapping[str, Rate] | None
    min_bitrate: Rate | None
    rate_control: Literal["auto", "sqrt", "aimd", "fixed"]
    recovery: Literal["auto", "key-frame", "none"]
    max_viewers: int
    aes: Literal[128, 192, 256]
    short_tag: bool
    rtp: str | None
    rtcp_port: int | None
    web: int | str | None
    web_cert: Path | None
    web_key: Path | None
    whip: str | None
    whip_token_file: Path | None
    encoder: str
    drive_limit: int
    data_idle: Mapping[str, str] | str
    data_idle_after: Mapping[str, int] | str


class ReceiverSettings(SharedSettings, total=False):
    once: bool
    playout: str
    no_deblock: bool
    mute: bool
    camera: Sequence[str]
    video_out: Path | Mapping[str, Path] | None
    size: Size | None
    fps: float | None
    audio_out: Path | None
    talk: bool
    speaker_buffer: int | None
    rtcp_to: str | None


def as_text(name: str, value: object) -> object:
    """A path or a size as its flag takes it. Anything else is left as it is."""
    if name == "size" and isinstance(value, tuple | list):
        return "x".join(map(str, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def as_flags(host: Host, settings: Mapping[str, object], known: frozenset[str]) -> list[str]:
    """Writes the settings as flags, so that they get the programs' own parsing and checks."""
    flags = []
    for name, value in settings.items():
        if name not in known:
            raise TypeError(f"there is no setting {name!r}; there are {', '.join(sorted(known))}")
        flag = "--" + name.replace("_", "-")
        value = as_text(name, value)
        if isinstance(value, Mapping):
            if any(isinstance(it, bytes | bytearray | memoryview) for it in value.values()):
                raise TypeError(f'{name} takes no bytes; give text, or "@FILE" for data_idle')
            flags += [f"{flag}={key}={as_text(name, each)}" for key, each in value.items()]
        elif isinstance(value, tuple | list):
            flags += [f"{flag}={each}" for each in value]
        elif value is True:
            flags.append(flag)
        elif value is not None and value is not False:
            flags.append(f"{flag}={value}")
    return flags if host is None else [*flags, "--", *([host] if isinstance(host, str) else host)]
