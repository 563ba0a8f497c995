//! What the software renderer draws. No test here needs a graphics driver.

pub mod basics;
pub mod capture;
pub mod games;
pub mod lighting;
pub mod lines;
pub mod msaa;
pub mod parity;
pub mod retained_state;
pub mod shadow_maps;
pub mod sprites;
pub mod trenchbroom;
