//! Log targets. Operators name them in `log_level` and see them in JSON logs, so they are fixed
//! here and do not follow the module paths.

pub(crate) const SEND: &str = "trestle::socket::send";
pub(crate) const THREADS: &str = "trestle::worker::handle";
pub(crate) const LOAD: &str = "trestle::worker::load";
pub(crate) const MIXER: &str = "trestle::worker::mixers";
pub(crate) const WEBRTC: &str = "trestle::worker::webrtc";
