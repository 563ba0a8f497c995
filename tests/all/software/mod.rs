//! What the software renderer draws, mostly against rays. No test here needs a graphics driver.
//!
//! The `compare_renderers` example compares its images with those of Bevy's renderer.
//!
//! | Module | What it checks |
//! |---|---|
//! | `basics` | Coverage, clipping, transparency, cameras, targets and UI |
//! | `msaa`, `sprites` | Each sample of a 3D and of a 2D camera |
//! | `lighting`, `shadow_maps` | The units of lights, exact shadows, and shadow maps |
//! | `retained_state` | What it carries from frame to frame |
//! | `parity` | That culling changes none of its pixels |
//! | `games`, `trenchbroom` | What games and other plugins ask of it |
//! | `no_auto_registration` | Its warnings, and culling, in a game without `reflect_auto_register` |
//! | `lines` | Hidden-line drawings and plots |
//! | `capture` | `capture_after` |

mod basics;
mod capture;
mod games;
mod lighting;
mod lines;
mod msaa;
mod no_auto_registration;
mod parity;
mod retained_state;
mod shadow_maps;
mod sprites;
mod trenchbroom;
