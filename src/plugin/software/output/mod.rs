//! Holds each render target's pixels, and delivers them to windows, images and screenshots.

pub mod composite;
pub mod present;
pub mod screenshots;
pub mod targets;
