//! Floor control: negotiation, both roles in virtual time, real sockets, and peers that we did not write.

mod client;
mod dissection;
mod libre;
mod negotiation;
mod properties;
mod server;
mod sockets;
mod support;
mod unreliable;
