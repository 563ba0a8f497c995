use std::path::Path;

use bevy::prelude::*;
use serde::Deserialize;

#[cfg(target_family = "wasm")]
use crate::browser::fetch;

const MAX_BYTES: u64 = 16 << 20;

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

/// JSON starts with an ASCII character, so without a byte-order mark a zero byte tells UTF-16.
fn decode(bytes: &[u8]) -> String {
    let encoding = match bytes {
        [_, 0, ..] => encoding_rs::UTF_16LE,
        [0, ..] => encoding_rs::UTF_16BE,
        _ => encoding_rs::UTF_8,
    };
    encoding.decode(bytes).0.into_owned()
}

#[cfg(not(target_family = "wasm"))]
fn fetch(path: &Path) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::io::Read::read_to_end(&mut std::io::Read::take(std::fs::File::open(path)?, MAX_BYTES + 1), &mut bytes)?;
    Ok(bytes)
}

impl Views {
    pub fn read(path: &Path) -> Result<Self, String> {
        Self::parse(path).map_err(|cause| format!("cannot use the views in {}: {cause}", path.display()))
    }

    fn parse(path: &Path) -> Result<Self, Box<dyn std::error::Error>> {
        let bytes = fetch(path)?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err("the file is over 16 MB".into());
        }
        let views: Self = serde_json::from_str(&decode(&bytes))?;
        let is_blind = |view: &View| Dir3::new(Vec3::from(view.target) - Vec3::from(view.eye)).is_err();
        if !(views.fov_y_degrees > 0.0 && views.fov_y_degrees < 180.0) {
            Err("fov_y_degrees must be between 0 and 180".into())
        } else if !(views.near > 0.0 && views.near.is_finite()) {
            Err("near must be above 0".into())
        } else if views.views.is_empty() {
            Err("it lists no views".into())
        } else if let Some(index) = views.views.iter().position(is_blind) {
            Err(format!("view {index} needs an eye and a target that are finite and differ").into())
        } else {
            Ok(views)
        }
    }

    pub fn projection(&self) -> Projection {
        let (fov, near) = (self.fov_y_degrees.to_radians(), self.near);
        PerspectiveProjection { fov, near, near_clip_plane: Vec4::new(0.0, 0.0, -1.0, -near), ..default() }.into()
    }

    pub fn transforms(&self) -> Vec<Transform> {
        self.views
            .iter()
            .map(|view| Transform::from_translation(view.eye.into()).looking_at(view.target.into(), Vec3::Y))
            .collect()
    }
}
