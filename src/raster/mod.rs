//! The software renderer.
//!
//! Set-up turns meshes into screen triangles. A hidden-surface method fills a visibility buffer
//! with the triangle that each pixel shows. Each pixel is then shaded once, and transparent
//! fragments are sorted and blended over it. All but set-up happens tile by tile, in cache.
//!
//! Each folder is a stage, and imports only those after it in this list: `frame`, `overlay`, `post`, `shading`,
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

pub use frame::{Options, Renderer};
pub use overlay::paint;
pub use post::{DebugView, Grading, ToneCurve, ToneTable, Volume};
pub use scene::{
    Alpha, Camera, Canvas, Cascade, Encoding, Fog, FogCurve, Instance, Light, LightShape, Map, MapLayout, Material,
    Mesh, Pixel, Sampler, Scene, Shadow, ShadowFilter, Stamp, Texture, Vertices, Wrap, encode_pixel,
};
pub use setup::{MorphTarget, Skin, Stroke, deform, ribbons};
