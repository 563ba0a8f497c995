//! Decodes a mesh's attributes as a vertex shader gets them, whatever their meaning and format.
//!
//! A *column* is one component of one attribute, for every vertex. An integer is held as the float that has its bits.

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

type Column = Arc<[f32]>;

/// Names a column of a mesh.
#[derive(PartialEq, Eq, Hash)]
struct ColumnKey {
    attribute: MeshVertexAttributeId,
    component: usize,
}

/// What custom shaders need of one mesh. Its primitives and columns are decoded when a vertex shader first needs them.
pub struct VertexInput {
    pub layout: MeshVertexBufferLayoutRef,
    pub topology: PrimitiveTopology,
    vertex_count: usize,
    primitives: OnceLock<Arc<[[u32; 3]]>>,
    columns: Mutex<HashMap<ColumnKey, Column>>,
}

/// A cache of each mesh's [`VertexInput`].
#[derive(SystemParam)]
pub struct VertexInputs<'w, 's> {
    pub assets: Res<'w, Assets<Mesh>>,
    events: MessageReader<'w, 's, AssetEvent<Mesh>>,
    pub layouts: Local<'s, MeshVertexBufferLayouts>,
    cache: Local<'s, HashMap<AssetId<Mesh>, Arc<VertexInput>>>,
}

impl VertexInputs<'_, '_> {
    /// Forgets the meshes that have changed. Call it once a frame.
    pub fn refresh(&mut self) {
        for id in self.events.read().filter_map(changed_asset) {
            self.cache.remove(&id);
        }
    }

    /// Returns `None` for a mesh that has not loaded, or has no attributes in the main world.
    pub fn get(&mut self, id: AssetId<Mesh>) -> Option<Arc<VertexInput>> {
        if let Some(input) = self.cache.get(&id) {
            return Some(input.clone());
        }
        let input = Arc::new(VertexInput::new(self.assets.get(id)?, &mut self.layouts)?);
        self.cache.insert(id, input.clone());
        Some(input)
    }
}

impl VertexInput {
    /// Returns `None` for a mesh with no attributes in the main world.
    pub fn new(mesh: &Mesh, layouts: &mut MeshVertexBufferLayouts) -> Option<Self> {
        // As in Bevy, the shortest attribute decides how many vertices there are.
        let vertex_count = mesh.try_attributes().ok()?.map(|(_, values)| values.len()).min()?;
        Some(Self {
            layout: mesh.get_mesh_vertex_buffer_layout(layouts),
            topology: mesh.primitive_topology(),
            vertex_count,
            primitives: OnceLock::new(),
            columns: Mutex::default(),
        })
    }

    pub fn is_triangles(&self) -> bool {
        self.topology.is_triangles()
    }

    /// Gathers a column for each input of a vertex program. `mesh` must be the one that this was made from, and `posed`
    /// takes the place of its positions, normals and tangents.
    pub fn for_program(
        &self,
        program: &Program,
        mesh: &Mesh,
        state: &DrawState,
        posed: Option<&Vertices>,
    ) -> VertexShaderInput {
        // An input that the pipeline binds no attribute to reads as zero.
        let zeros = || Column::from(vec![0.0; self.vertex_count]);
        let column_for = |input| match input {
            ShaderInput::Smooth(attribute) | ShaderInput::Flat(attribute) => {
                self.column(mesh, state, attribute, posed).unwrap_or_else(zeros)
            }
            // A vertex program's only other input is the vertex's index.
            _ => (0..self.vertex_count as u32).map(f32::from_bits).collect(),
        };
        VertexShaderInput {
            columns: program.inputs().map(column_for).collect(),
            vertex_count: self.vertex_count,
            primitives: self.primitives.get_or_init(|| self.read_primitives(mesh)).clone(),
            is_triangles: self.is_triangles(),
        }
    }

    /// The vertices of each triangle, line or point.
    fn read_primitives(&self, mesh: &Mesh) -> Arc<[[u32; 3]]> {
        // `MeshData` needs positions, and the mesh's own may be packed or missing, so a stand-in gets its indices.
        let mut stand_in = Mesh::new(self.topology, RenderAssetUsages::MAIN_WORLD)
            .with_inserted_attribute(Mesh::ATTRIBUTE_POSITION, vec![Vec3::ZERO; self.vertex_count]);
        if let Ok(Some(indices)) = mesh.try_indices_option() {
            stand_in.insert_indices(indices.clone());
        }
        MeshData::from_mesh(&stand_in).map(|data| data.primitives).unwrap_or_default().into()
    }

    /// The column that a shader reads at a location. Returns `None` if the pipeline binds no attribute there.
    fn column(
        &self,
        mesh: &Mesh,
        state: &DrawState,
        AttributeComponent { location, component }: AttributeComponent,
        posed: Option<&Vertices>,
    ) -> Option<Column> {
        let (attribute, format) = self.attribute_at(location, state)?;

        // A posed column changes from frame to frame, so it is not cached.
        if let Some(column) = posed.and_then(|posed| posed_column(posed, attribute, component))
            && column.len() >= self.vertex_count
        {
            return Some(column);
        }

        // The mesh keeps each attribute in an array of its own, so the stride is the format's size.
        let vertices = mesh.try_attribute(attribute).ok()?.get_bytes().chunks_exact(format.size() as usize);
        let decode = || vertices.map(|bytes| decode_component(format, bytes, component)).collect();
        let mut columns = lock(&self.columns);
        Some(columns.entry(ColumnKey { attribute, component }).or_insert_with(decode).clone())
    }

    /// The mesh's attribute that a pipeline binds to a location, and its format in the mesh.
    fn attribute_at(&self, location: u32, state: &DrawState) -> Option<(MeshVertexAttributeId, VertexFormat)> {
        // A descriptor knows an attribute only by its offset in an interleaved vertex.
        let bound_attributes = &state.descriptor.vertex.buffers.first()?.attributes;
        let offset = bound_attributes.iter().find(|bound| bound.shader_location == location)?.offset;

        // The mesh's own layout has the same offsets, and lists the attributes' ids in the same order.
        let mesh_layout = &self.layout.0;
        let mut attributes = mesh_layout.attribute_ids().iter().zip(&mesh_layout.layout().attributes);
        let (&id, attribute) = attributes.find(|(_, attribute)| attribute.offset == offset)?;
        Some((id, attribute.format))
    }
}

/// A column of a skinned or morphed mesh. Returns `None` for an attribute that posing does not change.
fn posed_column(posed: &Vertices, attribute: MeshVertexAttributeId, component: usize) -> Option<Column> {
    // A shader that reads a fourth component gets a one, as it would from the mesh's own attribute.
    let column_of = |vectors: &[Vec3]| vectors.iter().map(|vector| vector.extend(1.0)[component]).collect();
    if attribute == Mesh::ATTRIBUTE_POSITION.id {
        Some(column_of(&posed.positions))
    } else if attribute == Mesh::ATTRIBUTE_NORMAL.id {
        Some(column_of(&posed.normals))
    } else if attribute == Mesh::ATTRIBUTE_TANGENT.id {
        Some(posed.tangents.iter().map(|tangent| tangent[component]).collect())
    } else {
        None
    }
}

/// Decodes one component from one vertex's bytes of an attribute. As on a GPU, the components that the format lacks
/// are zero, except for the fourth, which is one.
fn decode_component(format: VertexFormat, bytes: &[u8], component: usize) -> f32 {
    use VertexFormat::*;
    /// Where each of red, green, blue and alpha is in a BGRA attribute.
    const BGRA_ORDER: [usize; 4] = [2, 1, 0, 3];

    let is_fourth = component == 3;
    let field = |width: usize| read_field(bytes, width, component);
    // An integer's default of one is the integer 1, whose bits are not those of the float.
    let integer = |bits: Option<u32>| f32::from_bits(bits.unwrap_or(is_fourth.into()));
    let float = |value: Option<f32>| value.unwrap_or(is_fourth.into());

    match format {
        Uint8 | Uint8x2 | Uint8x4 => integer(field(1)),
        Uint16 | Uint16x2 | Uint16x4 => integer(field(2)),
        // The cast through the signed type extends the sign.
        Sint8 | Sint8x2 | Sint8x4 => integer(field(1).map(|bits| bits as i8 as u32)),
        Sint16 | Sint16x2 | Sint16x4 => integer(field(2).map(|bits| bits as i16 as u32)),
        Uint32 | Uint32x2 | Uint32x3 | Uint32x4 | Sint32 | Sint32x2 | Sint32x3 | Sint32x4 => integer(field(4)),

        Unorm8 | Unorm8x2 | Unorm8x4 => float(field(1).map(|bits| bits as f32 / 255.0)),
        Unorm8x4Bgra => float(read_field(bytes, 1, BGRA_ORDER[component % 4]).map(|bits| bits as f32 / 255.0)),
        Unorm16 | Unorm16x2 | Unorm16x4 => float(field(2).map(|bits| bits as f32 / 65_535.0)),
        // The most negative integer would be a little below -1.
        Snorm8 | Snorm8x2 | Snorm8x4 => float(field(1).map(|bits| (f32::from(bits as i8) / 127.0).max(-1.0))),
        Snorm16 | Snorm16x2 | Snorm16x4 => float(field(2).map(|bits| (f32::from(bits as i16) / 32_767.0).max(-1.0))),
        // All four components share one word, from the low bits up. Only two bits are left for the last.
        Unorm10_10_10_2 => float(read_field(bytes, 4, 0).map(|word| {
            let bits = (word >> (10 * (component % 4))) & 1023;
            bits as f32 / if is_fourth { 3.0 } else { 1023.0 }
        })),

        Float16 | Float16x2 | Float16x4 => float(field(2).map(|bits| half::f16::from_bits(bits as u16).to_f32())),
        Float32 | Float32x2 | Float32x3 | Float32x4 => float(field(4).map(f32::from_bits)),
        Float64 | Float64x2 | Float64x3 | Float64x4 => {
            let (doubles, _) = bytes.as_chunks();
            float(doubles.get(component).map(|&double| f64::from_le_bytes(double) as f32))
        }
    }
}

/// One of the little-endian fields of `width` bytes, at most four, that `bytes` is made of.
fn read_field(bytes: &[u8], width: usize, index: usize) -> Option<u32> {
    let field = bytes.get(index * width..(index + 1) * width)?;
    Some(field.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte)))
}
