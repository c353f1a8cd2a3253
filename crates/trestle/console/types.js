// What the console reads of the API. `/openapi.json` describes each field.

/**
 * @typedef {object} Conference
 * @property {string} id
 * @property {number} legs
 * @property {string[]} video_codecs
 * @property {'layered' | 'slowest'} rate_policy
 */

/**
 * @typedef {object} ClusterNode
 * @property {string} id
 * @property {string} url
 * @property {string} version
 * @property {string | null} trunk
 * @property {number} legs
 * @property {number} max_legs
 * @property {number} load
 * @property {boolean} overloaded
 * @property {boolean} draining
 * @property {boolean} own
 * @property {boolean} reachable
 *
 * @typedef {object} Leg
 * @property {string | null} node
 * @property {string} id
 * @property {string | null} name
 * @property {Source[]} sources
 * @property {Slot[]} slots
 * @property {number | null} max_temporal_layer
 * @property {number | null} max_bitrate
 * @property {number | null} rtt_ms
 * @property {Link} link
 * @property {boolean} dominant
 * @property {{source: string, detail: string}[]} cannot_see
 * @property {boolean} needs_offer
 * @property {Sip | null} [sip]
 */

/**
 * @typedef {object} Sip
 * @property {string} address
 * @property {string | null} user_agent
 * @property {string} source
 * @property {string} transport
 * @property {boolean} dialled
 */

/**
 * @typedef {object} Link
 * @property {number | null} estimate
 * @property {'transport_cc' | 'remb' | 'reports' | null} method
 * @property {'delay' | 'loss' | 'competition' | 'remb' | 'tmmbr' | 'offer' | 'cap' | null} limited_by
 * @property {number} bitrate
 * @property {number | null} loss_percent
 * @property {number | null} jitter_ms
 * @property {number | null} queue_ms
 * @property {number} repair_percent
 */

/**
 * @typedef {object} Source
 * @property {string} id
 * @property {number} index
 * @property {'audio' | 'video'} kind
 * @property {string} codec
 * @property {boolean} live
 * @property {boolean} muted
 * @property {boolean} slides
 * @property {Encoding[]} encodings
 * @property {Bound[]} bounding_set
 * @property {Point | null} operating_point
 * @property {number | null} max_packet_rate
 * @property {number | null} requested_bitrate
 */

/** @typedef {{owner: string, bitrate: number, overhead: number}} Bound */
/** @typedef {{packet_rate: number, bitrate: number}} Point */

/**
 * @typedef {object} Encoding
 * @property {number} ssrc
 * @property {number | null} width
 * @property {number | null} height
 * @property {{temporal_layer: number, bitrate: number, frame_rate: number}[]} layers
 * @property {number} packets
 * @property {number} packets_lost
 * @property {number} key_frame_requests
 */

/**
 * @typedef {object} Slot
 * @property {number} index
 * @property {'audio' | 'video'} kind
 * @property {number} ssrc
 * @property {string | null} source
 * @property {boolean} mixed
 * @property {string[]} speakers
 * @property {string | null} codec
 * @property {'empty' | 'waiting' | 'switching' | 'forwarding' | 'paused'} state
 * @property {number | null} temporal_layer
 * @property {number | null} width
 * @property {number | null} height
 * @property {number} bitrate
 * @property {string | null} limited_by
 * @property {{source: string, reason: string, detail: string} | null} no_picture
 * @property {string | null} pin
 * @property {number | null} max_height
 * @property {number | null} max_temporal_layer
 * @property {number | null} max_bitrate
 * @property {number | null} key_frame_interval_ms
 */

/**
 * @typedef {object} Feedback
 * @property {string} type
 * @property {'sent' | 'heeded' | 'suppressed'} outcome
 * @property {number | null} ssrc
 * @property {number | null} value
 * @property {number} count
 * @property {number} age_ms
 */

/**
 * @typedef {object} Token
 * @property {string} id
 * @property {string | null} name
 * @property {'member' | 'host' | 'audience'} role
 * @property {number} expires_at
 * @property {number} legs
 */

/**
 * @typedef {object} Recording
 * @property {string} id
 * @property {'recording' | 'stopped'} state
 * @property {number} started_at
 * @property {number} bytes
 * @property {unknown[]} files
 */

export {};
