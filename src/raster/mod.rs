//! The software renderer.
//!
//! Set-up turns meshes into screen triangles. A hidden-surface method fills a visibility buffer
//! with the triangle that each pixel shows. Each pixel is then shaded once, and transparent
//! fragments are sorted and blended over it. All but set-up happens tile by tile, in cache.
//!
//! Each folder is a stage, and imports only those after it in this list: `frame`, `worker`, `overlay`, `post`, `shading`,
//! `shadows`, `methods`, `setup`, `scene`.
//!
//! Screen space has its origin at the top left, with pixel centres at halves. Depth is Bevy's:
//! clip `z / w`, 1 at the near plane and 0 at the far one. *Scene space* is world space moved so
//! that the camera is at the origin, which keeps precision far from the world's own.

mod frame;
pub mod methods;
mod overlay;
mod post;
mod scene;
mod setup;
mod shading;
mod shadows;
mod worker;

pub use frame::{Look, Options, Renderer};
pub use overlay::paint;
pub use post::{Bloom, DebugView, Fxaa, Grading, Sections, ToneCurve, ToneTable, Volume};
pub use scene::{
    Alpha, Camera, Canvas, Cascade, Clearcoat, Cubemap, Encoding, Flat, Fog, FogCurve, Instance, Light, LightShape,
    Lightmap, Map, MapLayout, Material, Mesh, Parallax, Pixel, Probe, Region, Sampler, Scene, Shadow, ShadowFilter,
    Sky, Sprite, Stamp, Texture, Transmission, Vertices, Wrap, decode_pixel, encode_pixel, lanes::BAYER, prefilter,
    share_exponent,
};
pub use setup::{MorphTarget, Skin, Stroke, add_sprite, deform, ribbons};
#[cfg(feature = "shaders")]
pub use {
    scene::{
        BoundImage, Custom, ExactImage, Identity, MESH_WORDS, Resources, Rework, TexelReader, Uniforms, VertexSource,
    },
    setup::shade_vertices,
};
