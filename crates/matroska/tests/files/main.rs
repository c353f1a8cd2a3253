//! Recordings made in virtual time, as ffmpeg and GStreamer read them.

mod call;
mod disk;
mod faults;
mod formats;
mod lips;
mod parts;
mod tools;
