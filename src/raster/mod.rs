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

pub use frame::{RenderOptions, Renderer};
pub use overlay::paint;
pub use post::{
    BloomSettings, DebugView, Fxaa, GradingSections, GradingSettings, Lut3d, PostProcessSettings, Tonemapper,
    TonemappingLut,
};
pub use scene::{
    BlendMode, Canvas, Cascade, CasterVersion, Clearcoat, Cubemap, EnvironmentProbe, Fog, FogMode, Instance, Light,
    LightShadow, LightShape, Lightmap, MaterialTexture, Parallax, Pixel, ProbeRegion, RasterCamera, RasterMaterial,
    RasterMesh, RasterScene, RasterSprite, Sampler, Scene2d, ShadowFilter, ShadowMapLayout, Sky, TexelEncoding,
    Texture, Transmission, Vertices, WrapMode, decode_pixel, encode_pixel, encode_rgb9e5, prefilter,
    simd_math::BAYER_4X4,
};
pub use setup::{LineStyle, MorphTarget, SkinWeights, add_sprite, deform, expand_lines};
#[cfg(feature = "shaders")]
pub use {
    scene::{
        BlendFixup, BoundImage, MESH_UNIFORM_WORDS, MaterialBindings, RawImage, ShaderInstance, TexelDecoder, UniqueId,
        VertexShaderInput, ViewBuffers,
    },
    setup::shade_vertices,
};
