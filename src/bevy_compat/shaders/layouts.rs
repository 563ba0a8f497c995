//! The structs in the buffers that Bevy binds, laid out as its WGSL declares them, and their flags.
//!
//! Bevy's own Rust types keep their fields private, except for `ViewUniform`, which is used as it is. A field here has
//! the name of its WGSL member. Fields that begin with `_` stand for padding, and for members that the software
//! renderer neither fills nor reads.

use std::mem::offset_of;

use bevy::pbr::{MAX_CASCADES_PER_LIGHT, MAX_DIRECTIONAL_LIGHTS, StandardMaterialFlags};
use bytemuck::{Pod, Zeroable};

const WORD_BYTES: usize = size_of::<u32>();

/// The word of `View` that holds `exposure`, after seven matrices and a position.
/// From `bevy_render/src/view/view.wgsl`.
pub const VIEW_EXPOSURE_WORD: u32 = 7 * 16 + 3;

/// `Globals`, from `bevy_render/src/globals.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct GlobalsLayout {
    pub time: f32,
    pub delta_time: f32,
    pub frame_count: u32,
}

/// `Fog`, from `bevy_pbr/src/render/mesh_view_types.wgsl`, as are the lights below.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct FogLayout {
    pub base_color: [f32; 4],
    /// The alpha scales the colour, and zero turns the glow off.
    pub directional_light_color: [f32; 4],
    /// The start and the end, the density, or the extinction, as the mode needs.
    pub be: [f32; 3],
    pub directional_light_exponent: f32,
    /// The inscattering of atmospheric fog.
    pub bi: [f32; 3],
    pub mode: u32,
}

impl FogLayout {
    pub const MODE_LINEAR: u32 = 1;
    pub const MODE_EXPONENTIAL: u32 = 2;
    pub const MODE_EXPONENTIAL_SQUARED: u32 = 3;
    pub const MODE_ATMOSPHERIC: u32 = 4;
}

/// The size of `DirectionalCascade`.
const CASCADE_WORDS: usize = 20;

/// `DirectionalLight`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct DirectionalLightLayout {
    pub _cascades: [[u32; CASCADE_WORDS]; MAX_CASCADES_PER_LIGHT],
    pub color: [f32; 4],
    pub direction_to_light: [f32; 3],
    pub flags: u32,
    pub _rest: [u32; 12],
}

impl DirectionalLightLayout {
    pub const SHADOWS_ENABLED: u32 = 1 << 0;
}

/// `Lights`, up to its array of rectangular lights.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct LightsLayout {
    pub directional_lights: [DirectionalLightLayout; MAX_DIRECTIONAL_LIGHTS],
    pub ambient_color: [f32; 4],
    /// The number of clusters along each axis, and then in all.
    pub cluster_dimensions: [u32; 4],
    pub cluster_factors: [f32; 4],
    pub n_directional_lights: u32,
    pub spot_light_shadowmap_offset: i32,
    pub ambient_light_affects_lightmapped_meshes: u32,
    pub n_rect_lights: u32,
}

/// `ClusteredLight`: a point or spot light.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct ClusteredLightLayout {
    /// For a spot light: the x and z of its direction, and the scale and the offset of its cone's falloff.
    pub light_custom_data: [f32; 4],
    pub color_inverse_square_range: [f32; 4],
    pub position_radius: [f32; 4],
    pub flags: u32,
    pub _shadow_settings: [u32; 5],
    pub decal_index: u32,
    pub range: f32,
}

impl ClusteredLightLayout {
    pub const SHADOWS_ENABLED: u32 = 1 << 0;
    pub const SPOT_LIGHT_Y_NEGATIVE: u32 = 1 << 1;
    pub const SPOT_LIGHT: u32 = 1 << 5;
    /// The `decal_index` of a light that has no texture. From `bevy_pbr/src/render/pbr_lighting.wgsl`.
    pub const NO_DECAL: u32 = u32::MAX;
}

/// One element of `ClusterOffsetsAndCounts`, as a storage buffer has it. A cluster lists its point lights, and then its
/// spot lights. From `unpack_clusterable_object_index_ranges` in `bevy_pbr/src/render/clustered_forward.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct ClusterLayout {
    pub first_index: u32,
    pub point_light_count: u32,
    pub spot_light_count: u32,
    pub _other_counts: [u32; 5],
}

/// `Mesh`, from `bevy_pbr/src/render/mesh_types.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Mesh3dLayout {
    /// The first three rows of the matrix.
    pub world_from_local: [[f32; 4]; 3],
    pub previous_world_from_local: [[f32; 4]; 3],
    /// The first eight numbers of the normals' 3x3 matrix, column by column.
    pub local_from_world_transpose_a: [f32; 8],
    /// Its ninth number.
    pub local_from_world_transpose_b: f32,
    /// The bits of `MeshFlags`.
    pub flags: u32,
    pub _lightmap_and_indices: [u32; 5],
    pub tag: u32,
    pub _rest: [u32; 4],
}

/// `Mesh2d`, from `bevy_sprite_render/src/mesh2d/mesh2d_types.wgsl`. Its matrices are packed as in [`Mesh3dLayout`].
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Mesh2dLayout {
    pub world_from_local: [[f32; 4]; 3],
    pub local_from_world_transpose_a: [f32; 8],
    pub local_from_world_transpose_b: f32,
    pub flags: u32,
    pub tag: u32,
    pub _padding: u32,
}

/// `StandardMaterial`, up to its parallax settings. From `bevy_pbr/src/render/pbr_types.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct StandardMaterialLayout {
    pub base_color: [f32; 4],
    pub emissive: [f32; 4],
    pub _attenuation_color: [f32; 4],
    /// The columns of a 3x3 matrix, each padded to four numbers.
    pub uv_transform: [[f32; 4]; 3],
    pub reflectance: [f32; 3],
    pub perceptual_roughness: f32,
    pub metallic: f32,
    pub _transmission: [f32; 5],
    pub clearcoat: f32,
    pub clearcoat_perceptual_roughness: f32,
    pub _anisotropy: [f32; 4],
    /// The bits of `StandardMaterialFlags`.
    pub flags: u32,
    pub alpha_cutoff: f32,
}

impl StandardMaterialLayout {
    /// The word that holds `flags`.
    pub const FLAGS_WORD: u32 = (offset_of!(Self, flags) / WORD_BYTES) as u32;
    /// The flag of a material that absorbs the light which passes through it.
    pub const ATTENUATION_ENABLED: u32 = StandardMaterialFlags::ATTENUATION_ENABLED.bits();

    /// Reads the start of a material's uniform. Returns `None` if it is too short.
    pub fn from_words(words: &[u32]) -> Option<&Self> {
        bytemuck::cast_slice(words.get(..size_of::<Self>() / WORD_BYTES)?).first()
    }
}

/// The words of one of these structs, as a shader reads them.
pub fn words_of<T: Pod>(layout: &T) -> &[u32] {
    bytemuck::cast_slice(std::slice::from_ref(layout))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bevy_compat::{shaders::wgsl::WgslStructs, source::BevyFile};

    const VIEW_TYPES: &str = "bevy_pbr/src/render/mesh_view_types.wgsl";

    /// Fails unless each field covers the same bytes as the WGSL member of its name.
    macro_rules! assert_fields {
        ($structs:expr, $name:literal, $layout:ty: $($field:ident),*) => {$(
            let start = offset_of!($layout, $field);
            let end = start + size_of_val(&<$layout>::zeroed().$field);
            assert_eq!($structs.bytes_of($name, stringify!($field)), start..end, "{}.{}", $name, stringify!($field));
        )*};
    }

    #[test]
    fn the_view_has_its_exposure_where_it_is_read() {
        let structs = WgslStructs::parse("bevy_render/src/view/view.wgsl", &["ColorGrading", "View"]);
        assert_eq!(structs.bytes_of("View", "exposure").start, VIEW_EXPOSURE_WORD as usize * WORD_BYTES);
    }

    #[test]
    fn globals_are_laid_out_as_in_bevy() {
        let structs = WgslStructs::parse("bevy_render/src/globals.wgsl", &["Globals"]);
        assert_fields!(structs, "Globals", GlobalsLayout: time, delta_time, frame_count);
        assert_eq!(structs.size_of("Globals"), size_of::<GlobalsLayout>());
    }

    #[test]
    fn fog_is_laid_out_as_in_bevy() {
        let structs = WgslStructs::parse(VIEW_TYPES, &["Fog"]);
        assert_fields!(structs, "Fog", FogLayout:
            base_color, directional_light_color, be, directional_light_exponent, bi, mode);
        assert_eq!(structs.size_of("Fog"), size_of::<FogLayout>());
    }

    #[test]
    fn lights_are_laid_out_as_in_bevy() {
        let names = ["DirectionalCascade", "DirectionalLight", "RectLight", "Lights", "ClusteredLight"];
        let structs = WgslStructs::parse(VIEW_TYPES, &names);

        assert_fields!(structs, "DirectionalLight", DirectionalLightLayout: color, direction_to_light, flags);
        assert_fields!(structs, "Lights", LightsLayout:
            directional_lights, ambient_color, cluster_dimensions, cluster_factors, n_directional_lights,
            spot_light_shadowmap_offset, ambient_light_affects_lightmapped_meshes, n_rect_lights);
        assert_eq!(structs.bytes_of("Lights", "rect_lights").start, size_of::<LightsLayout>());

        assert_fields!(structs, "ClusteredLight", ClusteredLightLayout:
            light_custom_data, color_inverse_square_range, position_radius, flags, decal_index, range);
        assert_eq!(structs.size_of("ClusteredLight"), size_of::<ClusteredLightLayout>());

        let prepare = BevyFile::open("bevy_pbr/src/render/light.rs");
        prepare.assert_contains("light_direction.xz().extend(spot_scale).extend(spot_offset)");
        let lighting = BevyFile::open("bevy_pbr/src/render/pbr_lighting.wgsl");
        lighting.assert_contains(&format!("decal_index != {:#X}u", ClusteredLightLayout::NO_DECAL));
    }

    #[test]
    fn a_cluster_is_laid_out_as_in_bevy() {
        let vectors = size_of::<ClusterLayout>() / size_of::<[u32; 4]>();
        let counts = BevyFile::open(VIEW_TYPES).item("struct ClusterOffsetsAndCounts ");
        counts.assert_contains(&format!("data: array<array<vec4<u32>, {vectors}>>"));

        let unpack = BevyFile::open("bevy_pbr/src/render/clustered_forward.wgsl");
        for (sum, offset) in [
            ("point_light_offset =", offset_of!(ClusterLayout, first_index)),
            ("spot_light_offset = point_light_offset +", offset_of!(ClusterLayout, point_light_count)),
            ("= spot_light_offset +", offset_of!(ClusterLayout, spot_light_count)),
        ] {
            let component = ["x", "y", "z", "w"][offset / WORD_BYTES];
            unpack.assert_contains(&format!("{sum} offset_and_counts_a.{component};"));
        }
    }

    #[test]
    fn modes_and_flags_have_bevys_values() {
        let types = BevyFile::open(VIEW_TYPES);
        for (name, value) in [
            ("FOG_MODE_LINEAR", FogLayout::MODE_LINEAR),
            ("FOG_MODE_EXPONENTIAL", FogLayout::MODE_EXPONENTIAL),
            ("FOG_MODE_EXPONENTIAL_SQUARED", FogLayout::MODE_EXPONENTIAL_SQUARED),
            ("FOG_MODE_ATMOSPHERIC", FogLayout::MODE_ATMOSPHERIC),
            ("DIRECTIONAL_LIGHT_FLAGS_SHADOWS_ENABLED_BIT", DirectionalLightLayout::SHADOWS_ENABLED),
            ("POINT_LIGHT_FLAGS_SHADOWS_ENABLED_BIT", ClusteredLightLayout::SHADOWS_ENABLED),
            ("POINT_LIGHT_FLAGS_SPOT_LIGHT_Y_NEGATIVE", ClusteredLightLayout::SPOT_LIGHT_Y_NEGATIVE),
            ("POINT_LIGHT_FLAGS_SPOT_LIGHT_BIT", ClusteredLightLayout::SPOT_LIGHT),
        ] {
            assert_eq!(types.constant(name), f64::from(value), "{name}");
        }
    }

    #[test]
    fn meshes_are_laid_out_as_in_bevy() {
        let structs = WgslStructs::parse("bevy_pbr/src/render/mesh_types.wgsl", &["Mesh"]);
        assert_fields!(structs, "Mesh", Mesh3dLayout:
            world_from_local, previous_world_from_local, local_from_world_transpose_a, local_from_world_transpose_b,
            flags, tag);
        assert_eq!(structs.size_of("Mesh"), size_of::<Mesh3dLayout>());

        let structs = WgslStructs::parse("bevy_sprite_render/src/mesh2d/mesh2d_types.wgsl", &["Mesh2d"]);
        assert_fields!(structs, "Mesh2d", Mesh2dLayout:
            world_from_local, local_from_world_transpose_a, local_from_world_transpose_b, flags, tag);
        assert_eq!(structs.size_of("Mesh2d"), size_of::<Mesh2dLayout>());
    }

    #[test]
    fn a_standard_material_is_laid_out_as_in_bevy() {
        let structs = WgslStructs::parse("bevy_pbr/src/render/pbr_types.wgsl", &["StandardMaterial"]);
        assert_fields!(structs, "StandardMaterial", StandardMaterialLayout:
            base_color, emissive, uv_transform, reflectance, perceptual_roughness, metallic, clearcoat,
            clearcoat_perceptual_roughness, flags, alpha_cutoff);
    }
}
