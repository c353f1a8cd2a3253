//! The built program, from outside: real sockets on loopback, and real tools.

mod support;

mod addresses;
mod api;
mod cascade;
mod cluster;
mod cluster_memory;
mod cluster_tenants;
mod configuration;
mod connections;
mod control;
mod deploy;
mod docs;
mod drain;
mod fairness;
mod holds;
mod late_receivers;
mod life_cycle;
mod limits;
mod mixing;
mod no_picture;
mod offers;
mod participants;
mod plain_legs;
mod releases;
mod sdes;
mod sockets;
mod store;
mod structure;
mod tools;
mod turn;
mod upgrade;
mod webhooks;
mod webrtc;
mod webrtcbin;
mod workers;
