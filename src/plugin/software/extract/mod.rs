//! Reads the ECS and its assets into what the renderer draws.
//!
//! | Module | Reads |
//! |---|---|
//! | [`scene`] | All that one camera sees, into a `RasterScene`. Start here |
//! | [`camera`] | The camera's own components, and its post-process settings |
//! | [`instance`] | Each mesh entity, as an *instance*: a mesh, a material and a transform |
//! | [`mesh`], [`materials`], [`texture`] | The assets that instances are made of |
//! | `custom` | Entities whose materials have shaders of their own |
//! | [`light`] | Lights, the skybox and reflection probes |
//! | [`sprite`] | All that a 2D camera sees |
//! | [`ui`] | `bevy_ui` and egui, which are painted straight onto the canvas |
//! | [`text`] | Laid-out text, for both of those |
//! | [`prepared_assets`] | The cache of assets in the renderer's form |
//! | [`unsupported`] | What is not drawn, to warn of it |
//!
//! An *extractor* is a `SystemParam` that holds the queries and caches of one topic. They nest, up to the one system
//! that draws. Those with caches have a `refresh` or the like, which takes in edits once at the start of a frame.
//!
//! *Scene space* is world space with its origin moved to the camera, which keeps precision far from the world's origin.

pub mod camera;
#[cfg(feature = "shaders")]
mod custom;
pub mod instance;
mod light;
mod materials;
mod mesh;
mod prepared_assets;
pub mod scene;
mod sprite;
mod text;
pub mod texture;
pub mod ui;
pub mod unsupported;
