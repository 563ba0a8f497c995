//! The constants of Bevy's post-processing shaders, which `raster::post` computes with, and the one size of Bevy's that
//! `raster::scene` needs.

/// The words of the shaders' `Mesh`, which is longer than their `Mesh2d`. From `MeshUniform` in
/// `bevy_pbr/src/render/mesh.rs`.
#[cfg(feature = "shaders")]
pub const MESH_UNIFORM_WORDS: usize = 44;

/// Colour grading and the tone curves. From `bevy_core_pipeline/src/tonemapping/tonemapping_shared.wgsl`.
pub mod tonemapping {
    use glam::{Vec3, vec3};

    /// A matrix, row by row.
    pub type MatrixRows = [[f32; 3]; 3];

    /// The share of each linear channel in luminance (Rec. 709). Bloom uses the same.
    pub const LUMINANCE_WEIGHTS: Vec3 = vec3(0.2126, 0.7152, 0.0722);

    /// How far to each side of their border two sections of colour grading mix.
    pub const GRADING_SECTION_MARGIN: f32 = 0.1;

    /// From linear sRGB to the space in which the ACES curve is applied, and back.
    pub const ACES_INPUT: MatrixRows =
        [[0.59719, 0.35458, 0.04823], [0.076, 0.90834, 0.01566], [0.0284, 0.13383, 0.83777]];
    pub const ACES_OUTPUT: MatrixRows =
        [[1.60475, -0.53108, -0.07367], [-0.10208, 1.10813, -0.00605], [-0.00327, -0.07276, 1.07602]];
    /// The ACES curve is `(x² + a x - b) / (c x² + d x + e)`, with these from `a` to `e`.
    pub const ACES_CURVE: [f32; 5] = [0.024_578_6, 0.000_090_537, 0.983_729, 0.432_951, 0.238_081];

    /// The Cb and Cr rows of the YCbCr matrix of the Somewhat Boring Display Transform.
    pub const BORING_BLUE_CHROMA: Vec3 = vec3(-0.1146, -0.3854, 0.5);
    pub const BORING_RED_CHROMA: Vec3 = vec3(0.5, -0.4542, -0.0458);
    /// What its chroma is multiplied by before the curve makes a vividness of it.
    pub const BORING_CHROMA_SCALE: f32 = 2.4;
    /// The vividness at which it starts to desaturate, and how fast it then does.
    pub const BORING_DESATURATION_START: f32 = 0.7;
    pub const BORING_DESATURATION_RATE: f32 = 0.8;
    /// What its result is multiplied by.
    pub const BORING_GAIN: f32 = 0.97;

    /// Khronos PBR Neutral darkens a colour by `x - curvature * x²`, where `x` is its least channel, up to this end.
    pub const NEUTRAL_TOE_END: f32 = 0.08;
    pub const NEUTRAL_TOE_CURVATURE: f32 = 6.25;
    /// From this start on, it compresses the greatest channel `x` to `1 - scale / (x - offset)`.
    pub const NEUTRAL_COMPRESSION_START: f32 = 0.76;
    pub const NEUTRAL_COMPRESSION_SCALE: f32 = 0.0576;
    pub const NEUTRAL_COMPRESSION_OFFSET: f32 = 0.52;
    /// How fast a compressed colour turns white.
    pub const NEUTRAL_DESATURATION: f32 = 0.15;

    /// From linear sRGB to the space of the AgX table.
    pub const AGX_INSET: MatrixRows = [
        [0.842_479, 0.078_433_6, 0.079_223_75],
        [0.042_328_24, 0.878_468_6, 0.079_166_13],
        [0.042_375_65, 0.078_433_6, 0.879_143],
    ];

    /// The light from which stops are counted.
    pub const MIDDLE_GRAY: f32 = 0.18;
    /// The stops at the first and the last entry of each logarithmic table.
    pub const AGX_STOPS: [f32; 2] = [-10.0, 6.5];
    pub const BLENDER_FILMIC_STOPS: [f32; 2] = [-11.0, 12.0];

    /// The width of the dither's noise, in steps of an output byte. Its pattern is not copied.
    pub const DITHER_WIDTH: f32 = 1.0;
}

/// From `bevy_post_process/src/bloom/bloom.wgsl`, unless another file is named.
pub mod bloom {
    /// One bilinear sample of a blur along an axis.
    #[derive(Clone, Copy)]
    pub struct BlurTap {
        /// In texels of the source, before the bloom's `scale`.
        pub offset: f32,
        pub weight: f32,
    }

    const fn tap(offset: f32, weight: f32) -> BlurTap {
        BlurTap { offset, weight }
    }

    /// The 13 taps of the downsampling filter, summed along one axis.
    pub const DOWNSAMPLE_TAPS: &[BlurTap] =
        &[tap(-2.0, 0.125), tap(-1.0, 0.25), tap(0.0, 0.25), tap(1.0, 0.25), tap(2.0, 0.125)];
    /// One axis of the tent filter that upsamples.
    pub const UPSAMPLE_TAPS: &[BlurTap] = &[tap(-1.0, 0.25), tap(0.0, 0.5), tap(1.0, 0.25)];

    /// Where all 13 taps have one luminance `l`, the Karis average gives the four outer groups of taps together the
    /// weight `1 / (2 + l * outer)`, and the inner group `1 / (2 + l * inner)`.
    pub const KARIS_OUTER_FALLOFF: f32 = 1.0 / 16.0;
    pub const KARIS_INNER_FALLOFF: f32 = 0.25;

    /// Keeps the threshold from dividing by a knee or a brightness of zero. Also from `bloom/settings.rs`.
    pub const THRESHOLD_EPSILON: f32 = 1e-5;
}

/// From `bevy_anti_alias/src/fxaa/fxaa.wgsl`.
pub mod fxaa {
    use glam::{Vec3, vec3};

    /// Luma is the square root of a linear colour's product with these.
    pub const LUMA_WEIGHTS: Vec3 = vec3(0.299, 0.587, 0.114);
    /// How far from a pixel the end of its edge is looked for, in turn. Bevy's halves are rounded up.
    pub const EDGE_SEARCH_STEPS: [i32; 11] = [1, 2, 3, 4, 5, 7, 9, 11, 13, 15, 19];
    /// An edge ends where its luma has changed by this share of its contrast.
    pub const EDGE_END_CONTRAST: f32 = 0.25;
    /// The most that a lone bright or dark pixel takes of its neighbour.
    pub const SUBPIXEL_STRENGTH: f32 = 0.75;
}

#[cfg(test)]
mod tests {
    use super::{bloom::*, fxaa::*, tonemapping::*};
    use crate::bevy_compat::source::BevyFile;

    const TONEMAPPING: &str = "bevy_core_pipeline/src/tonemapping/tonemapping_shared.wgsl";
    const BLOOM: &str = "bevy_post_process/src/bloom/bloom.wgsl";
    const FXAA: &str = "bevy_anti_alias/src/fxaa/fxaa.wgsl";

    /// The numbers with a decimal point in a function, in order.
    #[track_caller]
    fn numbers(path: &str, function: &str) -> Vec<f32> {
        let body = BevyFile::open(path).item(&format!("fn {function}("));
        let words = body.text().split(|character: char| !character.is_alphanumeric() && !"._-".contains(character));
        words.filter(|word| word.contains('.')).filter_map(|word| word.trim_end_matches('f').parse().ok()).collect()
    }

    #[track_caller]
    fn assert_close(actual: &[f32], expected: &[f32]) {
        let is_close = actual.iter().zip(expected).all(|(a, b)| (a - b).abs() <= 1e-6 * b.abs());
        assert!(is_close && actual.len() == expected.len(), "Bevy has {actual:?}, and we have {expected:?}");
    }

    #[test]
    #[cfg(feature = "shaders")]
    fn either_mesh_uniform_fits_its_words() {
        use bevy::{pbr::MeshUniform, render::render_resource::ShaderType, sprite_render::Mesh2dUniform};

        let bytes = (super::MESH_UNIFORM_WORDS * size_of::<u32>()) as u64;
        assert_eq!(MeshUniform::min_size().get(), bytes);
        assert!(Mesh2dUniform::min_size().get() <= bytes);
    }

    #[test]
    fn grading_has_bevys_constants() {
        assert_close(&numbers(TONEMAPPING, "tonemapping_luminance"), &LUMINANCE_WEIGHTS.to_array());
        let shader = BevyFile::open(TONEMAPPING);
        assert_eq!(shader.constant("LEVEL_MARGIN") as f32, GRADING_SECTION_MARGIN);

        // At the lower border the midtones are mixed with the highlights, which `GradingSections` mirrors.
        shader.item("fn sectional_color_grading(").assert_contains("levels.z = 1.0 - levels.y");
        shader.item("fn screen_space_dither(").assert_contains(&format!("(dither - {}) / 255.0", DITHER_WIDTH / 2.0));
    }

    #[test]
    fn aces_has_bevys_constants() {
        assert_close(&numbers(TONEMAPPING, "ACESFitted"), [ACES_INPUT, ACES_OUTPUT].as_flattened().as_flattened());
        assert_close(&numbers(TONEMAPPING, "RRTAndODTFit"), &ACES_CURVE);
    }

    #[test]
    fn the_somewhat_boring_transform_has_bevys_constants() {
        let ycbcr = [LUMINANCE_WEIGHTS, BORING_BLUE_CHROMA, BORING_RED_CHROMA].map(|row| row.to_array());
        assert_close(&numbers(TONEMAPPING, "rgb_to_ycbcr"), ycbcr.as_flattened());

        let mut transform = numbers(TONEMAPPING, "somewhat_boring_display_transform");
        transform.retain(|&number| number != 0.0);
        assert_close(
            &transform,
            &[BORING_CHROMA_SCALE, BORING_DESATURATION_START, BORING_DESATURATION_RATE, BORING_GAIN],
        );
    }

    #[test]
    fn khronos_neutral_has_bevys_constants() {
        let neutral = numbers(TONEMAPPING, "tonemapping_pbr_neutral");
        let [knee, reflectance, desaturation, max_darkening, curvature, toe_end, ..] = neutral[..] else {
            panic!("the function has only {neutral:?}")
        };
        assert_close(
            &[desaturation, curvature, toe_end],
            &[NEUTRAL_DESATURATION, NEUTRAL_TOE_CURVATURE, NEUTRAL_TOE_END],
        );
        assert_close(&[max_darkening], &[toe_end - curvature * toe_end * toe_end]);

        let start = knee - reflectance;
        let headroom = 1.0 - start;
        assert_close(
            &[start, headroom * headroom, start - headroom],
            &[NEUTRAL_COMPRESSION_START, NEUTRAL_COMPRESSION_SCALE, NEUTRAL_COMPRESSION_OFFSET],
        );
    }

    #[test]
    fn tables_are_indexed_as_in_bevy() {
        let agx = numbers(TONEMAPPING, "applyAgXLog");
        assert_close(&agx[1..10], AGX_INSET.as_flattened());
        assert_close(&agx[10..12], &AGX_STOPS);
        assert_close(&numbers(TONEMAPPING, "sample_blender_filmic_lut")[1..], &BLENDER_FILMIC_STOPS);
        assert_close(&numbers(TONEMAPPING, "convertOpenDomainToNormalizedLog2_")[..1], &[MIDDLE_GRAY]);
        BevyFile::open(TONEMAPPING)
            .item("fn sample_tony_mc_mapface_lut(")
            .assert_contains("stimulus / (stimulus + 1.0)");
    }

    #[test]
    fn blooms_taps_are_the_sums_of_bevys_columns() {
        let weights = |taps: &[BlurTap]| taps.iter().map(|tap| tap.weight).collect::<Vec<_>>();

        let downsample = numbers(BLOOM, "sample_input_13_tap");
        let [.., corner, side, inner] = downsample[..] else { panic!("the function has only {downsample:?}") };
        let outer_column = 2.0 * corner + side;
        let columns = [outer_column, 2.0 * inner, 2.0 * side + inner, 2.0 * inner, outer_column];
        assert_close(&columns, &weights(DOWNSAMPLE_TAPS));

        let upsample = numbers(BLOOM, "sample_input_3x3_tent");
        let [center, side, corner] = upsample[..] else { panic!("the function has {upsample:?}") };
        assert_close(&[2.0 * corner + side, 2.0 * side + center, 2.0 * corner + side], &weights(UPSAMPLE_TAPS));
    }

    #[test]
    fn blooms_prefilter_has_bevys_constants() {
        assert_close(&numbers(BLOOM, "tonemapping_luminance"), &LUMINANCE_WEIGHTS.to_array());

        // Each half of the weight is `1 / (2 + 2 * l * group_weight / 4)`.
        let shader = BevyFile::open(BLOOM);
        shader.item("fn karis_average(").assert_contains("tonemapping_luminance(color) / 4.0");
        shader.assert_contains(&format!("(a + b + d + e) * ({}f / 4.0f)", 2.0 * KARIS_OUTER_FALLOFF));
        shader.assert_contains(&format!("(j + k + l + m) * ({}f / 4.0f)", 2.0 * KARIS_INNER_FALLOFF));

        shader.assert_contains(&format!("max(brightness, {THRESHOLD_EPSILON})"));
        let settings = BevyFile::open("bevy_post_process/src/bloom/settings.rs");
        settings.assert_contains(&format!("0.25 / (knee + {THRESHOLD_EPSILON})"));
    }

    #[test]
    fn fxaa_has_bevys_constants() {
        let shader = BevyFile::open(FXAA);
        assert_close(&numbers(FXAA, "rgb2luma"), &LUMA_WEIGHTS.to_array());
        assert_eq!(shader.constant("SUBPIXEL_QUALITY") as f32, SUBPIXEL_STRENGTH);
        shader.assert_contains(&format!("gradientScaled = {EDGE_END_CONTRAST} *"));
    }

    #[test]
    fn fxaa_searches_as_far_as_bevy_does() {
        let shader = BevyFile::open(FXAA);
        shader.item("fn QUALITY(").assert_contains("case 6, 7, 8, 9:");
        assert_eq!(shader.constant("ITERATIONS") as usize - 1, EDGE_SEARCH_STEPS.len());

        // Bevy takes no sample after its last stride.
        let [first, second, third, fourth, _] = numbers(FXAA, "QUALITY")[..] else {
            panic!("the strides have changed")
        };
        let strides = [first, first, first, first, first, second, third, third, third, third, fourth];
        let mut distance = 0.0;
        for (stride, step) in strides.into_iter().zip(EDGE_SEARCH_STEPS) {
            distance += stride;
            assert_eq!(distance.ceil() as i32, step);
        }
    }
}
