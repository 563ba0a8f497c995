//! Holds each render target's pixels, and delivers them to windows, images and screenshots.
//!
//! | Module | Job |
//! |---|---|
//! | [`targets`] | The framebuffer of each window and image that is drawn to |
//! | [`composite`] | How several cameras share a target: their clears and blends |
//! | [`present`] | Shows framebuffers in their windows |
//! | [`screenshots`] | Answers `Screenshot` and `Readback` |
//!
//! A *target* is a window or an image. As in Bevy, a camera draws into a *main texture* of the target's size, and then
//! writes its viewport of that to the target. The main texture is skipped where that gives the same image.

pub mod composite;
pub mod present;
pub mod screenshots;
pub mod targets;
