//! What the fuzz targets share.

pub mod input;
pub mod samples;
pub mod seeds;
