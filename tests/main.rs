//! The built program, from outside: real sockets on loopback, and real tools.

mod support;

mod api;
mod configuration;
mod life_cycle;
mod plain_legs;
mod sockets;
mod tools;
