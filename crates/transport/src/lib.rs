//! One leg's path through the network. Like a conference, it opens no socket and reads no clock.
#![forbid(unsafe_code)]

pub mod plain;
