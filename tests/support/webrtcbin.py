"""GStreamer's webrtcbin as a WHIP or WHEP client, with the certificate and settings that it comes with.

Usage: webrtcbin.py URL TOKEN KINDS [BUNDLE_POLICY]

KINDS is `video` or `video,audio`. A publisher sends until it is stopped, or for a minute. A viewer
succeeds once it has decoded two seconds of each kind.
"""

import sys
import threading
import urllib.error
import urllib.request

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstSdp", "1.0")
gi.require_version("GstWebRTC", "1.0")
from gi.repository import Gst, GstSdp, GstWebRTC

PATIENCE_SECONDS = 60
CAPS = {
    "video": "application/x-rtp,media=video,encoding-name=VP8,clock-rate=90000,payload=96",
    "audio": "application/x-rtp,media=audio,encoding-name=OPUS,clock-rate=48000,payload=111,"
    "encoding-params=(string)2",
}
SOURCES = {
    "video": "videotestsrc is-live=true pattern=ball ! video/x-raw,width=160,height=90"
    " ! vp8enc deadline=1 ! rtpvp8pay",
    "audio": "audiotestsrc is-live=true ! opusenc ! rtpopuspay",
}
DECODERS = {"video": "rtpvp8depay wait-for-keyframe=true ! vp8dec", "audio": "rtpopusdepay ! opusdec"}
BUFFERS_WANTED = {"video": 60, "audio": 100}

url, token, kinds = sys.argv[1], sys.argv[2], sys.argv[3].split(",")
publishes = "/whip/" in url
Gst.init(None)
policy = "".join(f" bundle-policy={name}" for name in sys.argv[4:])
branches = "".join(f" {SOURCES[kind]} ! {CAPS[kind]} ! peer." for kind in kinds if publishes)
pipeline = Gst.parse_launch(f"pipeline.( webrtcbin name=peer{policy}{branches} )")
peer = pipeline.get_by_name("peer")
negotiable, gathered = threading.Event(), threading.Event()
decoded = {kind: threading.Semaphore(0) for kind in kinds}


def call(signal, *arguments):
    promise = Gst.Promise.new()
    peer.emit(signal, *arguments, promise)
    promise.wait()
    return promise


def on_gathering(*_):
    if peer.props.ice_gathering_state == GstWebRTC.WebRTCICEGatheringState.COMPLETE:
        gathered.set()


def on_pad(_, pad):
    if pad.direction != Gst.PadDirection.SRC:
        return
    kind = kinds[pad.props.transceiver.props.mlineindex]
    sink = "fakesink name=sink signal-handoffs=true async=false"
    decoder = Gst.parse_bin_from_description(f"{DECODERS[kind]} ! {sink}", True)
    decoder.get_by_name("sink").connect("handoff", lambda *_: decoded[kind].release())
    pipeline.add(decoder)
    decoder.sync_state_with_parent()
    pad.link(decoder.get_static_pad("sink"))


peer.connect("on-negotiation-needed", lambda _: negotiable.set())
peer.connect("notify::ice-gathering-state", on_gathering)
peer.connect("pad-added", on_pad)
if not publishes:
    for kind in kinds:
        direction = GstWebRTC.WebRTCRTPTransceiverDirection.RECVONLY
        peer.emit("add-transceiver", direction, Gst.Caps.from_string(CAPS[kind]))
pipeline.set_state(Gst.State.PLAYING)
assert negotiable.wait(PATIENCE_SECONDS)

# Each of these owns the next, so each needs a name.
promise = call("create-offer", None)
reply = promise.get_reply()
offer = reply.get_value("offer")
call("set-local-description", offer)
assert gathered.wait(PATIENCE_SECONDS)
local = peer.props.local_description
headers = {"Content-Type": "application/sdp", "Authorization": f"Bearer {token}"}
request = urllib.request.Request(url, local.sdp.as_text().encode(), headers)
try:
    response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
except urllib.error.HTTPError as error:
    sys.exit(f"{error.code}: {error.read().decode()}\n{local.sdp.as_text()}")
_, sdp = GstSdp.SDPMessage.new_from_text(response.read().decode())
call("set-remote-description", GstWebRTC.WebRTCSessionDescription.new(GstWebRTC.WebRTCSDPType.ANSWER, sdp))

if publishes:
    failure = pipeline.get_bus().timed_pop_filtered(PATIENCE_SECONDS * Gst.SECOND, Gst.MessageType.ERROR)
    sys.exit(failure and str(failure.parse_error()))
for kind in kinds:
    for count in range(BUFFERS_WANTED[kind]):
        assert decoded[kind].acquire(timeout=PATIENCE_SECONDS), f"only {count} buffers of {kind}"
pipeline.set_state(Gst.State.NULL)
