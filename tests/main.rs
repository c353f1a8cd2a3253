//! The built program, from outside: real sockets on loopback, and real tools.

mod support;

mod api;
mod configuration;
mod connections;
mod life_cycle;
mod mixing;
mod offers;
mod participants;
mod plain_legs;
mod sdes;
mod sockets;
mod tools;
mod webrtc;
mod workers;
