//! The camera and the vertices with which Bevy draws a `UiMaterial`.

use bevy::{
    math::{Mat4, Vec2, vec2},
    mesh::{MeshVertexAttribute, VertexFormat},
};

/// From `bevy_ui_render/src/lib.rs`, as are the camera's other numbers and the quad.
const CAMERA_FAR: f32 = 1000.0;
const CAMERA_OFFSET: f32 = -0.1;

/// The z of the UI camera's position.
pub const CAMERA_Z: f32 = CAMERA_FAR + CAMERA_OFFSET;

/// The UI camera's projection for a viewport of this many pixels, with the origin at the top left.
pub fn clip_from_view(viewport_size: Vec2) -> Mat4 {
    Mat4::orthographic_rh(0.0, viewport_size.x, viewport_size.y, 0.0, 0.0, CAMERA_FAR)
}

/// The corners of a node of unit size.
pub const QUAD_CORNERS: [Vec2; 4] = [vec2(-0.5, -0.5), vec2(0.5, -0.5), vec2(0.5, 0.5), vec2(-0.5, 0.5)];
/// The two triangles of a node.
pub const QUAD_INDICES: [u16; 6] = [0, 2, 3, 0, 1, 2];

/// The z of a node's vertices. From `bevy_ui_render/src/ui_material_pipeline.rs`.
pub const VERTEX_Z: f32 = 1.0;

// The vertex attributes, from `bevy_ui_render/src/ui_material.wgsl`. Each id is the attribute's location, so that a
// mesh packs them in the order of `UiMaterialPipeline`'s vertex layout.
pub const POSITION: MeshVertexAttribute = MeshVertexAttribute::new("vertex_position", 0, VertexFormat::Float32x3);
pub const UV: MeshVertexAttribute = MeshVertexAttribute::new("vertex_uv", 1, VertexFormat::Float32x2);
pub const SIZE: MeshVertexAttribute = MeshVertexAttribute::new("size", 2, VertexFormat::Float32x2);
pub const BORDER_WIDTHS: MeshVertexAttribute = MeshVertexAttribute::new("border_widths", 3, VertexFormat::Float32x4);
pub const BORDER_RADIUS: MeshVertexAttribute = MeshVertexAttribute::new("border_radius", 4, VertexFormat::Float32x4);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bevy_compat::source::BevyFile;

    #[test]
    fn the_camera_is_bevys() {
        let ui = BevyFile::open("bevy_ui_render/src/lib.rs");
        assert_eq!(ui.constant("UI_CAMERA_FAR") as f32, CAMERA_FAR);
        assert_eq!(ui.constant("UI_CAMERA_TRANSFORM_OFFSET") as f32, CAMERA_OFFSET);
        ui.assert_contains("UI_CAMERA_FAR + UI_CAMERA_TRANSFORM_OFFSET");
        ui.assert_contains("height() as f32, 0.0, 0.0, UI_CAMERA_FAR,");
    }

    #[test]
    fn the_quad_is_bevys() {
        let ui = BevyFile::open("bevy_ui_render/src/lib.rs");
        let corners = QUAD_CORNERS.map(|Vec2 { x, y }| format!("Vec2::new({x}, {y}),")).concat();
        ui.assert_contains(&format!("QUAD_VERTEX_POSITIONS: [Vec2; 4] = [{corners}]"));
        ui.assert_contains(&format!("QUAD_INDICES: [usize; 6] = {QUAD_INDICES:?}"));

        let pipeline = BevyFile::open("bevy_ui_render/src/ui_material_pipeline.rs");
        pipeline.assert_contains(&format!(".extend({VERTEX_Z:?})"));
    }

    #[test]
    fn the_vertex_attributes_are_bevys() {
        let shader = BevyFile::open("bevy_ui_render/src/ui_material.wgsl");
        let mut formats = String::new();
        for (location, attribute) in (0..).zip([POSITION, UV, SIZE, BORDER_WIDTHS, BORDER_RADIUS]) {
            assert_eq!(attribute.id, MeshVertexAttribute::new("", location, attribute.format).id);
            shader.assert_contains(&format!("@location({location}) {}:", attribute.name));
            formats += &format!("VertexFormat::{:?},", attribute.format);
        }
        BevyFile::open("bevy_ui_render/src/ui_material_pipeline.rs").assert_contains(&format!("vec![{formats}]"));
    }
}
