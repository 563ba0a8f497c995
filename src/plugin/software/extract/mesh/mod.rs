//! Makes the renderer's geometry: mesh assets, their skinned and morphed poses, and the lines of gizmos and wireframes.
//!
//! | Module | Job |
//! |---|---|
//! | [`rest_mesh`] | Converts a mesh asset into a *rest mesh*: the renderer's form, before skinning and morphing |
//! | [`poses`] | Skins and morphs rest meshes, and caches the results |
//! | [`meshes`] | Caches rest meshes, and gives each entity its *posed mesh* for this frame |
//! | [`gizmos`], [`wireframes`] | Add their lines to a scene |
//!
//! The renderer draws only triangles, so lines and points are *expanded* into quads that face the camera. Those are in
//! scene space, and are made again for each camera.

pub mod gizmos;
pub mod meshes;
pub mod poses;
pub mod rest_mesh;
pub mod wireframes;
