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
    plugin::{changes::changed_asset, mesh_data::MeshData, software::custom::DrawState},
    raster::{VertexSource, Vertices},
    shader::{Attribute, Input, Program},
};

/// All but its layout is read when a vertex shader first needs it.
pub struct MeshInput {
    pub layout: MeshVertexBufferLayoutRef,
    pub topology: PrimitiveTopology,
    count: usize,
    primitives: OnceLock<Arc<[[u32; 3]]>>,
    columns: Mutex<HashMap<(MeshVertexAttributeId, usize), Arc<[f32]>>>,
}

#[derive(SystemParam)]
pub struct MeshInputs<'w, 's> {
    pub assets: Res<'w, Assets<Mesh>>,
    events: MessageReader<'w, 's, AssetEvent<Mesh>>,
    pub layouts: Local<'s, MeshVertexBufferLayouts>,
    inputs: Local<'s, HashMap<AssetId<Mesh>, Arc<MeshInput>>>,
}

impl MeshInputs<'_, '_> {
    pub fn refresh(&mut self) {
        self.events.read().filter_map(changed_asset).for_each(|id| _ = self.inputs.remove(&id));
    }

    pub fn get(&mut self, id: AssetId<Mesh>) -> Option<Arc<MeshInput>> {
        if !self.inputs.contains_key(&id) {
            self.inputs.insert(id, Arc::new(MeshInput::new(self.assets.get(id)?, &mut self.layouts)?));
        }
        self.inputs.get(&id).cloned()
    }
}

impl MeshInput {
    pub fn new(mesh: &Mesh, layouts: &mut MeshVertexBufferLayouts) -> Option<Self> {
        let count = mesh.try_attributes().ok()?.map(|(_, values)| values.len()).min()?;
        let (layout, topology) = (mesh.get_mesh_vertex_buffer_layout(layouts), mesh.primitive_topology());
        Some(Self { layout, topology, count, primitives: OnceLock::new(), columns: Mutex::default() })
    }

    pub fn is_triangles(&self) -> bool {
        self.topology.is_triangles()
    }

    pub fn source(&self, mesh: &Mesh, state: &DrawState, program: &Program, posed: Option<&Vertices>) -> VertexSource {
        let column = |input| match input {
            Input::Smooth(attribute) | Input::Flat(attribute) => self.column(mesh, state, attribute, posed),
            _ => Some((0..self.count as u32).map(f32::from_bits).collect()),
        };
        VertexSource {
            columns: program
                .inputs()
                .map(|input| column(input).unwrap_or_else(|| vec![0.0; self.count].into()))
                .collect(),
            count: self.count,
            primitives: self.primitives.get_or_init(|| self.read_primitives(mesh)).clone(),
            is_triangles: self.is_triangles(),
        }
    }

    /// Its own positions may be packed, or missing.
    fn read_primitives(&self, mesh: &Mesh) -> Arc<[[u32; 3]]> {
        let mut shape = Mesh::new(self.topology, RenderAssetUsages::MAIN_WORLD)
            .with_inserted_attribute(Mesh::ATTRIBUTE_POSITION, vec![Vec3::ZERO; self.count]);
        mesh.try_indices_option().into_iter().flatten().for_each(|indices| shape.insert_indices(indices.clone()));
        MeshData::read(&shape).map(|data| data.primitives).unwrap_or_default().into()
    }

    fn column(
        &self,
        mesh: &Mesh,
        state: &DrawState,
        Attribute { location, component }: Attribute,
        posed: Option<&Vertices>,
    ) -> Option<Arc<[f32]>> {
        let wanted =
            state.descriptor.vertex.buffers.first()?.attributes.iter().find(|own| own.shader_location == location)?;
        let mut packed = self.layout.0.attribute_ids().iter().zip(&self.layout.0.layout().attributes);
        let (&id, packed) = packed.find(|(_, own)| own.offset == wanted.offset)?;
        if let Some(column) =
            posed.and_then(|posed| posed_column(posed, id, component)).filter(|column| column.len() >= self.count)
        {
            return Some(column);
        }
        let vertices = mesh.try_attribute(id).ok()?.get_bytes().chunks_exact(packed.format.size() as usize);
        let mut columns = lock(&self.columns);
        let read = || vertices.map(|bytes| scalar(packed.format, bytes, component)).collect();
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
fn scalar(format: VertexFormat, bytes: &[u8], component: usize) -> f32 {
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
