//! The software renderer. [`Renderer::draw`] turns a [`RasterScene`] into the pixels of a [`Canvas`].
//!
//! Set-up turns meshes into screen triangles. A hidden-surface method fills a visibility buffer with the triangle that
//! each pixel shows. Each pixel is then shaded once, and transparent fragments are sorted and blended over it. All but
//! set-up and the effects on the whole image happens tile by tile, in cache.
//!
//! Each module is a stage, and imports only those below it.
//!
//! | Module | Job |
//! |---|---|
//! | `frame` | The steps of a frame in their order. Start reading here |
//! | `worker` | The steps of one tile in their order |
//! | `overlay` | 2D drawing over a finished image: user interfaces and line drawings |
//! | `post` | From linear light to bytes: blending, bloom, grading, tonemapping, FXAA and scaling |
//! | `shading` | Textures, lights, the environment, fog, transparency, and a 2D camera's sprites |
//! | `shadows` | Shadow maps, and the irregular Z-buffer |
//! | `methods` | The hidden-surface methods, which fill the visibility buffer |
//! | `setup` | Culls, clips and bins triangles into tiles, and finds the pixels that each covers |
//! | `scene` | What the renderer is given: a camera, meshes, textures, materials and lights |
//!
//! # Terms
//!
//! - *Screen space* has its origin at the top left, with pixel centres at halves.
//! - *Depth* is Bevy's: clip `z / w`, which is 1 at the near plane and 0 at the far one.
//! - *Scene space* is world space moved so that the camera is at the origin, which keeps precision far from the world's
//!   own origin.
//! - A *tile* is 64x64 pixels, a *cell* 16x16 and a *block* 4x4. A block is one SIMD vector, with a *lane* for each
//!   pixel.
//! - A *patch* is the pixels of a block that share a material. It is what is shaded.
//! - A *layer* is a tile of the visibility buffer, with one surface for each pixel.
//! - A *pass* is one run over the tiles. A frame has one, unless it has a depth prepass or surfaces that refract.
//! - To *resolve* has three meanings, so it always has an object. Resolving *visibility* finds each pixel's nearest
//!   surface, resolving *MSAA* averages a pixel's samples, and resolving *HDR* turns linear light into sRGB bytes.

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
