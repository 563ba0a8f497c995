//! Bevy's components, as the software renderer reads them.
//!
//! | Module | Facts |
//! |---|---|
//! | [`assets`] | How to tell that assets are loading, and where Bevy's shaders are embedded |
//! | [`camera`] | The constants behind a camera's white balance, bloom and FXAA settings |
//! | [`components`] | The names by which components that are not drawn are recognised |
//! | [`lights`] | The constants behind a light's intensity, a spot light's cone and a reflection probe's box |
//! | [`materials`] | Material fields that are read by reflection, and alpha cutoffs |
//! | [`type_paths`] | The names of Bevy's components, in a game without `reflect_auto_register` |

pub mod assets;
pub mod camera;
pub mod components;
pub mod lights;
pub mod materials;
pub mod type_paths;
