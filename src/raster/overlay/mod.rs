//! Flat drawing over a finished picture: user interfaces and line drawings.

pub mod paint;
