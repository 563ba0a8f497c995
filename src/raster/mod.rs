//! The software renderer.
//!
//! Set-up turns meshes into screen triangles. A hidden-surface method fills a visibility buffer
//! with the triangle that each pixel shows. Each pixel is then shaded once, and transparent
//! fragments are sorted and blended over it. All but set-up happens tile by tile, in cache.
//!
//! Screen space has its origin at the top left, with pixel centres at halves. Depth is Bevy's:
//! clip `z / w`, 1 at the near plane and 0 at the far one. *Scene space* is world space moved so
//! that the camera is at the origin, which keeps precision far from the world's own.

mod canvas;
mod coverage;
mod deform;
mod inspect;
mod lanes;
mod mesh;
pub mod methods;
pub mod paint;
mod renderer;
mod ribbons;
mod scene;
mod setup;
mod shading;
mod shadows;
mod srgb;
mod texture;
mod tile;
mod transparency;

pub use canvas::{Canvas, Pixel};
pub use deform::{MorphTarget, Skin, deform};
pub use inspect::DebugView;
pub use mesh::{Mesh, Vertices};
pub use renderer::{Options, Renderer};
pub use ribbons::{Stroke, ribbons};
pub use scene::{Alpha, Camera, Fog, FogCurve, Instance, Light, LightShape, Map, Material, Scene};
pub use shading::{ToneCurve, ToneTable, Volume};
pub use srgb::encode_pixel;
pub use texture::{Encoding, Sampler, Texture, Wrap};
