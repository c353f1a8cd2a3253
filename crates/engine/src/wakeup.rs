//! The reasons for which a worker wakes: a socket is ready, or a timer is due.

use trestle_transport::plain::Channel;

use crate::keys::ShardKey;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    Shard(ShardKey),
    /// DTLS retransmission or ICE consent, for the WebRTC leg with this index.
    Transport(usize),
    Refusals,
}

/// The RTP or RTCP socket of one m-line of a plain leg.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PlainSocket {
    pub(crate) leg: usize,
    pub(crate) session: u8,
    pub(crate) channel: Channel,
}

/// Identifies a socket to the poller, packed into 64 bits.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Token {
    Plain(PlainSocket),
    /// The worker's media socket on the WebRTC port, by IP family.
    Media(usize),
    /// Its socket for STUN and RTCP reports, by IP family.
    Reports(usize),
    Tcp(usize),
}

impl From<Token> for u64 {
    fn from(token: Token) -> Self {
        let (index, detail, tag) = match token {
            Token::Plain(PlainSocket { leg, session, channel }) => (leg, session, channel as u64),
            Token::Media(family) => (family, 0, 2),
            Token::Reports(family) => (family, 1, 2),
            Token::Tcp(connection) => (connection, 0, 3),
        };
        (index as u64) << 10 | u64::from(detail) << 2 | tag
    }
}

impl From<u64> for Token {
    #[inline]
    fn from(bits: u64) -> Self {
        let (index, detail) = ((bits >> 10) as usize, (bits >> 2) as u8);
        let plain = |channel| Self::Plain(PlainSocket { leg: index, session: detail, channel });
        match bits & 3 {
            0 => plain(Channel::Rtp),
            1 => plain(Channel::Rtcp),
            2 if detail == 0 => Self::Media(index),
            2 => Self::Reports(index),
            _ => Self::Tcp(index),
        }
    }
}
