//! A mesh's attributes as a vertex shader gets them, whatever their meaning and format.

use std::sync::{Arc, Mutex, OnceLock};

use bevy::{
    asset::RenderAssetUsages,
    ecs::system::SystemParam,
    mesh::{
        MeshVertexAttributeId, MeshVertexBufferLayoutRef, MeshVertexBufferLayouts, PrimitiveTopology, VertexFormat,
    },
    platform::collections::HashMap,
    prelude::*,
};

use crate::{
    locking::lock,
    plugin::{
        assets::mesh_data::MeshData, common::change_detection::changed_asset, software::custom_materials::DrawState,
    },
    raster::{VertexShaderInput, Vertices},
    shader::{AttributeComponent, Program, ShaderInput},
};

/// All but its layout is read when a vertex shader first needs it.
pub struct VertexInput {
    pub layout: MeshVertexBufferLayoutRef,
    pub topology: PrimitiveTopology,
    vertex_count: usize,
    primitives: OnceLock<Arc<[[u32; 3]]>>,
    columns: Mutex<HashMap<(MeshVertexAttributeId, usize), Arc<[f32]>>>,
}

#[derive(SystemParam)]
pub struct VertexInputs<'w, 's> {
    pub assets: Res<'w, Assets<Mesh>>,
    events: MessageReader<'w, 's, AssetEvent<Mesh>>,
    pub layouts: Local<'s, MeshVertexBufferLayouts>,
    cache: Local<'s, HashMap<AssetId<Mesh>, Arc<VertexInput>>>,
}

impl VertexInputs<'_, '_> {
    pub fn refresh(&mut self) {
        self.events.read().filter_map(changed_asset).for_each(|id| _ = self.cache.remove(&id));
    }

    pub fn get(&mut self, id: AssetId<Mesh>) -> Option<Arc<VertexInput>> {
        if !self.cache.contains_key(&id) {
            self.cache.insert(id, Arc::new(VertexInput::new(self.assets.get(id)?, &mut self.layouts)?));
        }
        self.cache.get(&id).cloned()
    }
}

impl VertexInput {
    pub fn new(mesh: &Mesh, layouts: &mut MeshVertexBufferLayouts) -> Option<Self> {
        let count = mesh.try_attributes().ok()?.map(|(_, values)| values.len()).min()?;
        let (layout, topology) = (mesh.get_mesh_vertex_buffer_layout(layouts), mesh.primitive_topology());
        Some(Self { layout, topology, vertex_count: count, primitives: OnceLock::new(), columns: Mutex::default() })
    }

    pub fn is_triangles(&self) -> bool {
        self.topology.is_triangles()
    }

    pub fn vertex_source(
        &self,
        mesh: &Mesh,
        state: &DrawState,
        program: &Program,
        posed: Option<&Vertices>,
    ) -> VertexShaderInput {
        let column = |input| match input {
            ShaderInput::Smooth(attribute) | ShaderInput::Flat(attribute) => self.column(mesh, state, attribute, posed),
            _ => Some((0..self.vertex_count as u32).map(f32::from_bits).collect()),
        };
        VertexShaderInput {
            columns: program
                .inputs()
                .map(|input| column(input).unwrap_or_else(|| vec![0.0; self.vertex_count].into()))
                .collect(),
            vertex_count: self.vertex_count,
            primitives: self.primitives.get_or_init(|| self.read_primitives(mesh)).clone(),
            is_triangles: self.is_triangles(),
        }
    }

    /// Its own positions may be packed, or missing.
    fn read_primitives(&self, mesh: &Mesh) -> Arc<[[u32; 3]]> {
        let mut shape = Mesh::new(self.topology, RenderAssetUsages::MAIN_WORLD)
            .with_inserted_attribute(Mesh::ATTRIBUTE_POSITION, vec![Vec3::ZERO; self.vertex_count]);
        mesh.try_indices_option().into_iter().flatten().for_each(|indices| shape.insert_indices(indices.clone()));
        MeshData::from_mesh(&shape).map(|data| data.primitives).unwrap_or_default().into()
    }

    fn column(
        &self,
        mesh: &Mesh,
        state: &DrawState,
        AttributeComponent { location, component }: AttributeComponent,
        posed: Option<&Vertices>,
    ) -> Option<Arc<[f32]>> {
        let wanted =
            state.descriptor.vertex.buffers.first()?.attributes.iter().find(|own| own.shader_location == location)?;
        let mut packed = self.layout.0.attribute_ids().iter().zip(&self.layout.0.layout().attributes);
        let (&id, packed) = packed.find(|(_, own)| own.offset == wanted.offset)?;
        if let Some(column) = posed
            .and_then(|posed| posed_column(posed, id, component))
            .filter(|column| column.len() >= self.vertex_count)
        {
            return Some(column);
        }
        let vertices = mesh.try_attribute(id).ok()?.get_bytes().chunks_exact(packed.format.size() as usize);
        let mut columns = lock(&self.columns);
        let read = || vertices.map(|bytes| decode_component(packed.format, bytes, component)).collect();
        Some(columns.entry((id, component)).or_insert_with(read).clone())
    }
}

fn posed_column(posed: &Vertices, id: MeshVertexAttributeId, component: usize) -> Option<Arc<[f32]>> {
    let of_triples = |triples: &[Vec3]| triples.iter().map(|triple| triple.extend(1.0)[component]).collect();
    match id {
        _ if id == Mesh::ATTRIBUTE_POSITION.id => Some(of_triples(&posed.positions)),
        _ if id == Mesh::ATTRIBUTE_NORMAL.id => Some(of_triples(&posed.normals)),
        _ if id == Mesh::ATTRIBUTE_TANGENT.id => {
            Some(posed.tangents.iter().map(|tangent| tangent[component]).collect())
        }
        _ => None,
    }
}

/// An integer is given as a float with its bits. Past the last component there are zeros, and then a one.
fn decode_component(format: VertexFormat, bytes: &[u8], component: usize) -> f32 {
    use VertexFormat::*;
    let field = |width: usize, index: usize| {
        let bytes = bytes.get(index * width..(index + 1) * width)?;
        Some(bytes.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte)))
    };
    let is_last = component == 3;
    let integer = |value: Option<u32>| f32::from_bits(value.unwrap_or(is_last.into()));
    let value = match format {
        Uint8 | Uint8x2 | Uint8x4 => return integer(field(1, component)),
        Uint16 | Uint16x2 | Uint16x4 => return integer(field(2, component)),
        Sint8 | Sint8x2 | Sint8x4 => return integer(field(1, component).map(|own| own as i8 as u32)),
        Sint16 | Sint16x2 | Sint16x4 => return integer(field(2, component).map(|own| own as i16 as u32)),
        Uint32 | Uint32x2 | Uint32x3 | Uint32x4 | Sint32 | Sint32x2 | Sint32x3 | Sint32x4 => {
            return integer(field(4, component));
        }
        Unorm8 | Unorm8x2 | Unorm8x4 => field(1, component).map(|own| own as f32 / 255.0),
        Unorm8x4Bgra => field(1, [2, 1, 0, 3][component % 4]).map(|own| own as f32 / 255.0),
        Unorm16 | Unorm16x2 | Unorm16x4 => field(2, component).map(|own| own as f32 / 65_535.0),
        Snorm8 | Snorm8x2 | Snorm8x4 => field(1, component).map(|own| (f32::from(own as i8) / 127.0).max(-1.0)),
        Snorm16 | Snorm16x2 | Snorm16x4 => field(2, component).map(|own| (f32::from(own as i16) / 32_767.0).max(-1.0)),
        Unorm10_10_10_2 => {
            field(4, 0).map(|word| (word >> (10 * (component % 4)) & 1023) as f32 / if is_last { 3.0 } else { 1023.0 })
        }
        Float16 | Float16x2 | Float16x4 => field(2, component).map(|own| half::f16::from_bits(own as u16).to_f32()),
        Float32 | Float32x2 | Float32x3 | Float32x4 => field(4, component).map(f32::from_bits),
        Float64 | Float64x2 | Float64x3 | Float64x4 => {
            bytes.as_chunks().0.get(component).map(|&own| f64::from_le_bytes(own) as f32)
        }
    };
    value.unwrap_or(is_last.into())
}
