//! From linear light to bytes: blending, bloom, grading, tonemapping, anti-aliasing and scaling.
//!
//! # The order of the steps
//!
//! As in Bevy, it depends on whether the camera has `Hdr`.
//!
//! | | Without HDR | With HDR |
//! |---|---|---|
//! | 1. In each tile (`tile_writer`) | Grade, tonemap and dither; blend; resolve MSAA | Blend; resolve MSAA |
//! | The tiles go into | The canvas, as sRGB bytes | An [`HdrImage`], as linear light |
//! | 2. Effects on linear light | None | Blur the bright light (`bloom`) |
//! | 3. Resolve HDR (`resolve_hdr`) | None | Add the bloom; grade, tonemap and dither into the canvas |
//! | 4. Effects on sRGB bytes | `fxaa` | `fxaa` |
//! | 5. Scale to the viewport (`scale`) | If the sizes differ | If the sizes differ |
//!
//! `Renderer::post_process`, in `raster/frame.rs`, runs steps 2 to 4. The plugin runs step 5, and then draws the user
//! interface. A `debug_view` paints over a tile at the end of step 1.
//!
//! `grading` has the steps around the tone curve, `tone_curves` the curves, and `tonemapping` the table that stands for
//! a curve at run time. `resample` is bloom's blur. Bevy's constants for all of these are in
//! `bevy_compat/post_process.rs`.
//!
//! # Adding an effect
//!
//! FXAA is the shortest example to follow.
//!
//! 1. Add a file here with the effect and its settings, as plain data with no ECS types. Export the settings from this
//!    file and from `raster/mod.rs`. Put any constant of Bevy's shader in `bevy_compat/post_process.rs`, with a test.
//!    A constant that turns a component into settings goes in `bevy_compat/extract/camera.rs`.
//! 2. Give [`PostProcessSettings`], in `settings.rs`, an `Option` of those settings.
//! 3. Add Bevy's component to the query `CameraViewData`, in `plugin/software/extract/camera/view.rs`. Fill in the new
//!    field from it in `extract_post_process`, in `post_process.rs` beside that file.
//! 4. Run the effect where Bevy does.
//!    - On bytes, or for a camera without HDR: in `Renderer::post_process`, before or after FXAA.
//!    - On linear light before bloom: there too, on the [`HdrImage`].
//!    - On linear light after bloom, as Bevy's vignette: in `resolve_hdr_row`, between the bloom and the tonemapping.
//!
//!    Memory that it keeps between frames goes into `Renderer`, as [`BloomPyramid`] does.
//! 5. `plugin/software/render/camera_renderer.rs` skips the renderer for an empty 2D scene with no HDR or FXAA. If the
//!    effect could change such a frame, add it to that condition.
//! 6. `plugin/software/extract/unsupported.rs` warns of each rendering component that is not in `SupportedComponents`.
//!    That set is whatever the drawing system's queries read, so step 3 has already ended the warning. Only a companion
//!    component that is never read, and changes no image, needs an entry in the list of ignored components.
//! 7. Add a scene to the `compare_renderers` example, which checks the image against Bevy's.
//! 8. List the effect as drawn in `docs/software-renderer.md`.

mod bloom;
pub mod debug_view;
mod fxaa;
mod grading;
mod hdr_image;
mod resample;
mod resolve_hdr;
mod scale;
mod settings;
mod tile_writer;
mod tone_curves;
mod tonemapping;

pub use bloom::{BloomPyramid, BloomSettings};
pub use debug_view::DebugView;
pub use fxaa::Fxaa;
pub use grading::{GradingSections, GradingSettings};
pub use hdr_image::{HdrImage, pack_hdr_pixel};
pub use resolve_hdr::{BackdropSource, capture_backdrop, resolve_hdr};
pub use settings::PostProcessSettings;
pub use tile_writer::TileWriter;
pub use tone_curves::{Lut3d, Tonemapper};
pub use tonemapping::TonemappingLut;
