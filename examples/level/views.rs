//! Reads a JSON file of camera positions. The tests and benchmarks use this too.

use std::path::Path;

use bevy::prelude::*;
use serde::Deserialize;

#[cfg(target_family = "wasm")]
use crate::browser::fetch;

/// The limit on a file's size, so that a wrong path cannot fill the memory.
const MAX_BYTES: u64 = 16 << 20;

/// One or more views that share a perspective projection.
#[derive(Deserialize)]
pub struct Views {
    fov_y_degrees: f32,
    near: f32,
    views: Vec<View>,
}

#[derive(Deserialize)]
struct View {
    eye: [f32; 3],
    target: [f32; 3],
}

impl View {
    /// Whether the eye and the target are finite and differ.
    fn has_direction(&self) -> bool {
        Dir3::new(Vec3::from(self.target) - Vec3::from(self.eye)).is_ok()
    }

    fn transform(&self) -> Transform {
        Transform::from_translation(self.eye.into()).looking_at(self.target.into(), Vec3::Y)
    }
}

/// Decodes UTF-8 or UTF-16. A byte-order mark decides if there is one. Otherwise a zero byte means UTF-16, because
/// JSON starts with an ASCII character.
fn decode(bytes: &[u8]) -> String {
    let encoding = match bytes {
        [_, 0, ..] => encoding_rs::UTF_16LE,
        [0, ..] => encoding_rs::UTF_16BE,
        _ => encoding_rs::UTF_8,
    };
    encoding.decode(bytes).0.into_owned()
}

/// Reads up to one byte more than the limit, which is enough to tell that a file is too large.
#[cfg(not(target_family = "wasm"))]
fn fetch(path: &Path) -> std::io::Result<Vec<u8>> {
    use std::io::Read;

    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

impl Views {
    /// Reads and validates a file. The error is a message for the user.
    pub fn read(path: &Path) -> Result<Self, String> {
        Self::parse(path).map_err(|cause| format!("cannot use the views in {}: {cause}", path.display()))
    }

    fn parse(path: &Path) -> Result<Self, Box<dyn std::error::Error>> {
        let bytes = fetch(path)?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err("the file is over 16 MB".into());
        }
        let views: Self = serde_json::from_str(&decode(&bytes))?;

        // The tests are negated so that NaN fails them.
        if !(views.fov_y_degrees > 0.0 && views.fov_y_degrees < 180.0) {
            Err("fov_y_degrees must be between 0 and 180".into())
        } else if !(views.near > 0.0 && views.near.is_finite()) {
            Err("near must be above 0".into())
        } else if views.views.is_empty() {
            Err("it lists no views".into())
        } else if let Some(index) = views.views.iter().position(|view| !view.has_direction()) {
            Err(format!("view {index} needs an eye and a target that are finite and differ").into())
        } else {
            Ok(views)
        }
    }

    pub fn projection(&self) -> Projection {
        let fov = self.fov_y_degrees.to_radians();
        let near = self.near;
        PerspectiveProjection { fov, near, near_clip_plane: Vec4::new(0.0, 0.0, -1.0, -near), ..default() }.into()
    }

    /// The camera's transform at each view. There is at least one.
    pub fn transforms(&self) -> Vec<Transform> {
        self.views.iter().map(View::transform).collect()
    }
}
