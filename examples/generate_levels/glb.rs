//! Writes a binary glTF file.

use std::collections::BTreeMap;

use bevy::prelude::*;
use serde_json::{Value, json};

use crate::solid::Solid;

#[derive(Default)]
pub struct Glb {
    lists: BTreeMap<&'static str, Vec<Value>>,
    lights: Vec<Value>,
    binary: Vec<u8>,
}

/// To the millimetre, which keeps the text short.
fn rounded<const N: usize>(values: [f32; N]) -> Vec<f64> {
    values.map(|value| (f64::from(value) * 1000.0).round() / 1000.0).to_vec()
}

impl Glb {
    fn push(&mut self, list: &'static str, value: Value) -> usize {
        let list = self.lists.entry(list).or_default();
        list.push(value);
        list.len() - 1
    }

    fn view(&mut self, bytes: &[u8]) -> usize {
        let view = json!({"buffer": 0, "byteOffset": self.binary.len(), "byteLength": bytes.len()});
        self.binary.extend(bytes);
        self.binary.resize(self.binary.len().next_multiple_of(4), 0);
        self.push("bufferViews", view)
    }

    fn accessor(&mut self, bytes: &[u8], count: usize, kind: &str, component: u32) -> usize {
        let view = self.view(bytes);
        self.push("accessors", json!({"bufferView": view, "count": count, "type": kind, "componentType": component}))
    }

    pub fn plain(&mut self, [r, g, b]: [f32; 3], roughness: f32, metallic: f32) -> usize {
        let pbr = json!({"baseColorFactor": rounded([r, g, b, 1.0]), "roughnessFactor": roughness, "metallicFactor": metallic});
        self.push("materials", json!({"pbrMetallicRoughness": pbr}))
    }

    pub fn glowing(&mut self, color: [f32; 3], strength: f32) -> usize {
        let extensions = json!({"KHR_materials_emissive_strength": {"emissiveStrength": strength}});
        self.push("materials", json!({"emissiveFactor": rounded(color), "extensions": extensions}))
    }

    pub fn textured(&mut self, texels: &image::RgbImage, roughness: f32) -> usize {
        let mut png = std::io::Cursor::new(Vec::new());
        texels.write_to(&mut png, image::ImageFormat::Png).expect("writing to memory cannot fail");
        let view = self.view(png.get_ref());
        let source = self.push("images", json!({"bufferView": view, "mimeType": "image/png"}));
        let sampler = self.push("samplers", json!({"magFilter": 9729, "minFilter": 9729}));
        let texture = self.push("textures", json!({"source": source, "sampler": sampler}));
        let pbr = json!({"baseColorTexture": {"index": texture}, "roughnessFactor": roughness, "metallicFactor": 0});
        self.push("materials", json!({"pbrMetallicRoughness": pbr}))
    }

    pub fn mesh(&mut self, parts: &[(&Solid, usize)]) -> usize {
        const FLOAT: u32 = 5126;
        const SHORT: u32 = 5123;
        let mut primitives = Vec::new();
        for (solid, material) in parts {
            let count = solid.positions.len();
            let position = self.accessor(bytemuck::cast_slice(&solid.positions), count, "VEC3", FLOAT);
            let (min, max) = solid
                .positions
                .iter()
                .fold((Vec3::MAX, Vec3::MIN), |(min, max), &point| (min.min(point), max.max(point)));
            let accessor = &mut self.lists.entry("accessors").or_default()[position];
            (accessor["min"], accessor["max"]) = (json!(min.to_array()), json!(max.to_array()));
            let normal = self.accessor(bytemuck::cast_slice(&solid.normals), count, "VEC3", FLOAT);
            let uv = self.accessor(bytemuck::cast_slice(&solid.uvs), count, "VEC2", FLOAT);
            let indices = self.accessor(bytemuck::cast_slice(&solid.indices), solid.indices.len(), "SCALAR", SHORT);
            primitives.push(json!({"attributes": {"POSITION": position, "NORMAL": normal, "TEXCOORD_0": uv}, "indices": indices, "material": material}));
        }
        self.push("meshes", json!({"primitives": primitives}))
    }

    /// Returns the node, for its extras.
    pub fn place(&mut self, name: &str, mesh: usize, position: Vec3, turn: f32) -> &mut Value {
        let index =
            self.push("nodes", json!({"name": name, "mesh": mesh, "translation": rounded(position.to_array())}));
        let node = &mut self.lists.entry("nodes").or_default()[index];
        if turn != 0.0 {
            node["rotation"] =
                json!(Quat::from_rotation_y(turn).to_array().map(|value| (f64::from(value) * 1e6).round() / 1e6));
        }
        node
    }

    /// A mesh that is used once, where it is.
    pub fn add(&mut self, name: &str, solid: &Solid, material: usize) {
        let mesh = self.mesh(&[(solid, material)]);
        self.place(name, mesh, Vec3::ZERO, 0.0);
    }

    pub fn point_light(&mut self, position: Vec3, candela: f32, range: f32) {
        self.lights.push(json!({"type": "point", "color": [1.0, 0.62, 0.3], "intensity": candela, "range": range}));
        let extensions = json!({"KHR_lights_punctual": {"light": self.lights.len() - 1}});
        self.push(
            "nodes",
            json!({"name": "lamp", "translation": rounded(position.to_array()), "extensions": extensions}),
        );
    }

    pub fn into_bytes(self) -> Vec<u8> {
        let mut document = json!(self.lists);
        document["asset"] = json!({"version": "2.0", "generator": "bevy_sightline's generate_levels example"});
        document["scene"] = json!(0);
        document["scenes"] = json!([{"nodes": (0..self.lists["nodes"].len()).collect::<Vec<_>>()}]);
        document["buffers"] = json!([{"byteLength": self.binary.len()}]);
        if !self.lights.is_empty() {
            document["extensionsUsed"] = json!(["KHR_lights_punctual", "KHR_materials_emissive_strength"]);
            document["extensions"] = json!({"KHR_lights_punctual": {"lights": self.lights}});
        }
        let mut text = document.to_string().into_bytes();
        text.resize(text.len().next_multiple_of(4), b' ');
        let word = |value: usize| (value as u32).to_le_bytes();
        let total = 28 + text.len() + self.binary.len();
        [
            b"glTF",
            &word(2),
            &word(total),
            &word(text.len()),
            b"JSON",
            &text[..],
            &word(self.binary.len()),
            b"BIN\0",
            &self.binary,
        ]
        .concat()
    }
}
