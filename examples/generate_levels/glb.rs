//! Writes a binary glTF file.

use std::collections::BTreeMap;

use bevy::prelude::*;
use serde_json::{Value, json};

use crate::solid::Solid;

// glTF's codes for component types and for a filter.
const FLOAT: u32 = 5126;
const UNSIGNED_SHORT: u32 = 5123;
const LINEAR: u32 = 9729;

/// The sizes of the file's header and of a chunk's, in bytes.
const FILE_HEADER_SIZE: usize = 12;
const CHUNK_HEADER_SIZE: usize = 8;

/// A glTF document under construction. A method that adds a material or a mesh returns its index.
#[derive(Default)]
pub struct Glb {
    /// The document's top-level arrays, by name.
    lists: BTreeMap<&'static str, Vec<Value>>,
    lights: Vec<Value>,
    /// The one buffer.
    binary: Vec<u8>,
}

/// Rounds to the millimetre, which keeps the text short.
fn rounded<const N: usize>(values: [f32; N]) -> Vec<f64> {
    values.map(|value| (f64::from(value) * 1000.0).round() / 1000.0).to_vec()
}

impl Glb {
    /// Appends to a top-level array, and returns the index.
    fn push(&mut self, list: &'static str, value: Value) -> usize {
        let list = self.lists.entry(list).or_default();
        list.push(value);
        list.len() - 1
    }

    /// Appends bytes to the buffer, padded to a multiple of 4, and returns their buffer view.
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

    /// Adds a material of one colour.
    pub fn plain(&mut self, [r, g, b]: [f32; 3], roughness: f32, metallic: f32) -> usize {
        let color = rounded([r, g, b, 1.0]);
        let pbr = json!({"baseColorFactor": color, "roughnessFactor": roughness, "metallicFactor": metallic});
        self.push("materials", json!({"pbrMetallicRoughness": pbr}))
    }

    /// Adds an emissive material.
    pub fn glowing(&mut self, color: [f32; 3], strength: f32) -> usize {
        let extensions = json!({"KHR_materials_emissive_strength": {"emissiveStrength": strength}});
        self.push("materials", json!({"emissiveFactor": rounded(color), "extensions": extensions}))
    }

    /// Adds a material with a base colour texture, which is embedded as a PNG.
    pub fn textured(&mut self, texels: &image::RgbImage, roughness: f32) -> usize {
        let mut png = std::io::Cursor::new(Vec::new());
        texels.write_to(&mut png, image::ImageFormat::Png).expect("writing to memory cannot fail");
        let view = self.view(png.get_ref());
        let source = self.push("images", json!({"bufferView": view, "mimeType": "image/png"}));
        let sampler = self.push("samplers", json!({"magFilter": LINEAR, "minFilter": LINEAR}));
        let texture = self.push("textures", json!({"source": source, "sampler": sampler}));
        let pbr = json!({"baseColorTexture": {"index": texture}, "roughnessFactor": roughness, "metallicFactor": 0});
        self.push("materials", json!({"pbrMetallicRoughness": pbr}))
    }

    /// Adds a mesh with a primitive for each solid and its material.
    pub fn mesh(&mut self, parts: &[(&Solid, usize)]) -> usize {
        let mut primitives = Vec::new();
        for &(solid, material) in parts {
            let count = solid.positions.len();
            let position = self.position_accessor(&solid.positions);
            let normal = self.accessor(bytemuck::cast_slice(&solid.normals), count, "VEC3", FLOAT);
            let uv = self.accessor(bytemuck::cast_slice(&solid.uvs), count, "VEC2", FLOAT);
            let indices =
                self.accessor(bytemuck::cast_slice(&solid.indices), solid.indices.len(), "SCALAR", UNSIGNED_SHORT);

            let attributes = json!({"POSITION": position, "NORMAL": normal, "TEXCOORD_0": uv});
            primitives.push(json!({"attributes": attributes, "indices": indices, "material": material}));
        }
        self.push("meshes", json!({"primitives": primitives}))
    }

    /// Adds an accessor with the bounds that glTF requires of positions.
    fn position_accessor(&mut self, positions: &[Vec3]) -> usize {
        let index = self.accessor(bytemuck::cast_slice(positions), positions.len(), "VEC3", FLOAT);
        let min = positions.iter().copied().fold(Vec3::MAX, Vec3::min);
        let max = positions.iter().copied().fold(Vec3::MIN, Vec3::max);

        let accessor = &mut self.lists.entry("accessors").or_default()[index];
        accessor["min"] = json!(min.to_array());
        accessor["max"] = json!(max.to_array());
        index
    }

    /// Adds a mesh that is one surface of revolution: see [`Solid::turned`].
    pub fn turned_mesh(&mut self, profile: &[(f32, f32)], sides: u16, material: usize) -> usize {
        self.mesh(&[(Solid::new(1.0).turned(profile, sides), material)])
    }

    /// Adds a node with a mesh, turned by `turn` radians about y. Returns the node, so that extras can be set.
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

    /// Adds a mesh that is used once, with a node at the origin.
    pub fn add(&mut self, name: &str, solid: &Solid, material: usize) {
        let mesh = self.mesh(&[(solid, material)]);
        self.place(name, mesh, Vec3::ZERO, 0.0);
    }

    /// Adds a point light of the colour of a flame.
    pub fn point_light(&mut self, position: Vec3, candela: f32, range: f32) {
        self.lights.push(json!({"type": "point", "color": [1.0, 0.62, 0.3], "intensity": candela, "range": range}));
        let extensions = json!({"KHR_lights_punctual": {"light": self.lights.len() - 1}});
        self.push(
            "nodes",
            json!({"name": "lamp", "translation": rounded(position.to_array()), "extensions": extensions}),
        );
    }

    /// The contents of the file. Every node is a root of its one scene.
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

        // The header is a magic number, a version and the file's length. A chunk is its length, its type and its data.
        let word = |value: usize| (value as u32).to_le_bytes();
        let file_size = FILE_HEADER_SIZE + 2 * CHUNK_HEADER_SIZE + text.len() + self.binary.len();
        let mut bytes = [*b"glTF", word(2), word(file_size)].concat();
        for (kind, data) in [(b"JSON", &text), (b"BIN\0", &self.binary)] {
            bytes.extend(word(data.len()));
            bytes.extend(kind);
            bytes.extend(data);
        }
        bytes
    }
}
