//! The values that WGSL gives in software, against the same shader under Bevy's renderer.
//!
//! A *case* is an expression whose type is any vector of four. One shader works out all cases, each for several *rows*
//! of inputs, and draws the 128 bits of each result as a row of black and white pixels.

use std::fmt::Write;

use bevy::{
    core_pipeline::tonemapping::{DebandDither, Tonemapping},
    prelude::*,
    render::storage::ShaderBuffer,
};
use bevy_sightline::RendererChoice;
use fastrand::Rng;
use image::RgbaImage;

use super::{random_wgsl::random_function, render_scene};
use crate::support::{has_gpu, pick, seeds, with_unoptimised_shaders};

/// Each case gets this many rows, each with inputs of its own.
const ROWS: u32 = 32;

/// How many `vec4u` of inputs a row has. The first three hold floats.
const INPUTS_PER_ROW: u32 = 8;

/// The WGSL that names a row's inputs.
///
/// The floats `a`, `b` and `c` are from -4 to 4, `p` is positive, `m` is a matrix, and `s` varies across the screen.
/// The integers `i`, `j`, `u` and `v` are of any size, and `n` is small.
const INPUTS: &str = "
    let first = row % 32u * 8u;
    let a = bitcast<vec4f>(words[first]); let b = bitcast<vec4f>(words[first + 1u]);
    let c = bitcast<vec4f>(words[first + 2u]); let p = abs(a) + 0.01;
    let i = bitcast<vec4i>(words[first + 3u]); let j = bitcast<vec4i>(words[first + 4u]);
    let u = words[first + 5u]; let v = words[first + 6u]; let n = words[first + 7u] % 40u;
    let m = mat4x4f(a, b, c, a.wzyx * 0.5); let s = f32(row) * at.x * at.x * 0.01 + at.x * at.y * 0.001;
";

/// The bits of a float from -4 to 4. Some are exactly halfway between two multiples of a half.
fn random_float_bits(random: &mut Rng) -> u32 {
    let value = if random.u8(..4) == 0 { f32::from(random.i8(-8..8)) * 0.5 + 0.25 } else { random.f32() * 8.0 - 4.0 };
    value.to_bits()
}

/// An integer that is an edge case, small, or of any size.
fn random_integer(random: &mut Rng) -> u32 {
    const EDGE_CASES: [u32; 6] = [0, 1, u32::MAX, 1 << 31, (1 << 31) - 1, 2];
    match random.u8(..4) {
        0 => pick(random, &EDGE_CASES),
        1 => random.i32(-99..99).cast_unsigned(),
        _ => random.u32(..),
    }
}

/// The storage buffer that [`INPUTS`] reads.
fn input_buffer() -> Vec<UVec4> {
    let mut random = Rng::with_seed(5);
    let mut buffer = Vec::new();
    for index in 0..ROWS * INPUTS_PER_ROW {
        let draw = if index % INPUTS_PER_ROW < 3 { random_float_bits } else { random_integer };
        buffer.push(UVec4::from([(); 4].map(|()| draw(&mut random))));
    }
    buffer
}

/// A shader that covers the screen with the bits of every case. A bit is two pixels wide and `row_height` high.
fn shader_source(functions: &str, cases: &[String], row_height: u32) -> String {
    // A `switch` would not do: lavapipe nests its cases, and goes wrong past 80 levels.
    let mut branches = String::new();
    for (index, case) in cases.iter().enumerate() {
        writeln!(branches, "if row / {ROWS}u == {index}u {{ result = bitcast<vec4u>({case}); }}").unwrap();
    }
    format!(
        "{functions}
        fn value(row: u32, at: vec2f) -> vec4u {{ {INPUTS} var result = vec4u(); {branches} return result; }}
        @vertex fn vertex(@location(0) position: vec3f) -> @builtin(position) vec4f {{
            return vec4f(position.xy * 2.0, 0.5, 1.0);
        }}
        @fragment fn fragment(@builtin(position) at: vec4f) -> @location(0) vec4f {{
            let word = value(u32(at.y) / {row_height}u, vec2f(at.x % 2.0, at.y % 32.0))[u32(at.x) / 64u];
            return vec4f(vec3f(f32((word >> (u32(at.x) / 2u % 32u)) & 1u)), 1.0);
        }}"
    )
}

/// Reads a result back from one line of the image.
fn read_result(image: &RgbaImage, y: u32) -> [u32; 4] {
    let mut result = [0; 4];
    for bit in 0..128 {
        let is_set = image.get_pixel(bit * 2, y)[0] > 127;
        result[bit as usize / 32] |= u32::from(is_set) << (bit % 32);
    }
    result
}

/// The result of each row of each case under one renderer.
fn results(renderer: RendererChoice, functions: &str, cases: &[String], row_height: u32) -> Vec<[u32; 4]> {
    let source = shader_source(functions, cases, row_height);
    let rows = ROWS * cases.len() as u32;
    let image = render_scene(renderer, uvec2(256, rows * row_height), &|run| {
        let mut material = run.scripted(&source);
        material.words = run.add(ShaderBuffer::from(input_buffer()));
        run.shape_with(Rectangle::new(1.0, 1.0), material, Vec3::ZERO);
        run.insert_on_camera((Msaa::Off, Tonemapping::None, DebandDither::Disabled));
    });
    (0..rows).map(|row| read_result(&image, row * row_height)).collect()
}

/// Checks each case against Bevy's renderer. `is_close` gets a word of Bevy's result, and then of ours.
#[track_caller]
fn assert_agree(functions: &str, cases: &[String], bevys_row_height: u32, is_close: fn(u32, u32) -> bool) {
    if !has_gpu() {
        return;
    }
    let bevys = results(RendererChoice::Gpu, functions, cases, bevys_row_height);
    // Our rows are one pixel high, so that the lanes of a vector take different paths.
    let ours = results(RendererChoice::Software, functions, cases, 1);

    let mut faults = Vec::new();
    for ((case, bevys), ours) in cases.iter().zip(bevys.chunks(ROWS as usize)).zip(ours.chunks(ROWS as usize)) {
        // A case that ignores its inputs would test nothing.
        if bevys.iter().all(|result| *result == bevys[0]) {
            faults.push(format!("{case} is always {:x?}", bevys[0]));
        }
        let agrees = |row: usize| bevys[row].into_iter().zip(ours[row]).all(|(a, b)| is_close(a, b));
        if let Some(row) = (0..ROWS as usize).find(|&row| !agrees(row)) {
            faults.push(format!("{case} in row {row}: {:x?} is not Bevy's {:x?}", ours[row], bevys[row]));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

/// Splits text into cases, at semicolons and at the ends of lines.
fn split_cases(text: &str) -> Vec<String> {
    text.split(['\n', ';']).map(str::trim).filter(|case| !case.is_empty()).map(String::from).collect()
}

fn floats_are_close(bevys: u32, ours: u32) -> bool {
    let bevys = f32::from_bits(bevys);
    (bevys - f32::from_bits(ours)).abs() <= 5e-4 * bevys.abs().max(1.0)
}

#[test]
fn functions_and_operators_of_floats_agree() {
    let cases = "
        a + b; a - b; a * b; a / b; a % p.yzwx; -a; a * b.x; a.y / b; a * b + c; a * b - c; c - a * b; a / 4.0; a.wxxy
        abs(a); min(a, b); max(a, b); clamp(a, -p, abs(c)); saturate(a); sign(trunc(a)); step(a, b); fma(a, b, c)
        sin(a * 9.0); cos(a * 9.0); tan(a * 0.35); asin(a * 0.25); acos(a * 0.25); atan(a); atan2(a, b)
        sinh(a); cosh(a); tanh(a); asinh(a); acosh(p + 1.0); atanh(a * 0.24); radians(a); degrees(a)
        ceil(a); floor(a); round(a * 2.0); fract(a); trunc(a); modf(a).fract; modf(a).whole; frexp(a).fract
        vec4f(frexp(a).exp); ldexp(a, vec4i(n) - 20); exp(a); exp2(a); log(p); log2(p); pow(p, b); pow(p, vec4f(3.0))
        pow(p, vec4f(0.5)); sqrt(p); inverseSqrt(p); mix(a, b, c); mix(a, b, c.x); smoothstep(-p, abs(b), c)
        quantizeToF16(a)
        vec4f(dot(a, b), dot(a.xy, c.zw), length(a), length(b.x)); vec4f(distance(a, b), cross(a.xyz, b.xyz))
        normalize(a)
        faceForward(a, b, c); reflect(a, normalize(b)); refract(normalize(a), normalize(b), p.x)
        m * a; a * m; (m * m)[2]; (m + m * 2.0 - transpose(m))[n.x % 4u]; mat2x4f(a, b) * c.xy
        vec4f(c * mat3x4f(a, b, c), 1.0)
        vec4f(determinant(m), determinant(mat3x3f(a.xyz, b.xyz, c.xyz)), determinant(mat2x2f(a.xy, b.xy)), 0.0)
        vec4f(i); vec4f(u); vec4f(a < b); select(a, b, a < c); select(a, b, a.x < c.x)
        vec4f(a[n.x % 4u], array(1.0, 5.0, 7.0)[n.y % 3u], 0.0, 0.0)
        unpack4x8snorm(u.x); unpack4x8unorm(u.x); vec4f(unpack2x16snorm(u.x), unpack2x16unorm(u.y))
        unpack2x16float(u.x & 0xbfffbfffu).xyxy
        vec4f(dpdxFine(s), dpdyFine(s), fwidthFine(s), 0.0)
        vec4f(dpdx(at.y * at.x), dpdy(s - s * 0.5), fwidth(at.y * at.y), 0.0)
        vec4f(dpdxCoarse(at.x * f32(row / 2u)), dpdyCoarse(at.y * at.y), fwidthCoarse(at.y * at.y + at.x), 0.0)
    ";
    assert_agree("", &split_cases(cases), 1, floats_are_close);
}

#[test]
fn functions_and_operators_of_integers_agree() {
    let cases = "
        i + j; i - j; i * j; i / j; i % j; -i; ~i; i & j; i | j; i ^ j; i << n % 32u; i >> n % 32u; i / 8; i % 8
        u + v; u - v; u * v; u / v; u % v; u << n % 32u; u >> n % 32u; u / 8u; u % 8u; u / 7u; u.x * v
        vec4u(i < j); vec4u(i <= j); vec4u(i > j); vec4u(i >= j); vec4u(i == j); vec4u(i != j)
        vec4u(u < v); vec4u(u <= v); vec4u(u > v); vec4u(u >= v); vec4u(floor(a) <= floor(b)); vec4u(a > b)
        vec4u(floor(a) >= floor(b))
        vec4u(floor(a) == floor(b)); vec4u(floor(a) != floor(b)); vec4u(!(a < b) & (u < v) | (i < j))
        vec4u((a < b) == (u < v))
        vec4u(vec4(all(a.xy < b.xy), any(a < b), a.x < b.x && u.x < v.x, a.y < b.y || u.y < v.y))
        vec4i(vec4<bool>(trunc(a))); vec4i(vec4<bool>(u))
        vec4i(a * 1e3); vec4u(p * 1e9); vec4i(a * 1e9); vec4u(a); vec4i(u); vec4u(i)
        abs(i); abs(u); sign(i); min(i, j); max(i, j); min(u, v); max(u, v); clamp(i, vec4(-50), vec4(60))
        clamp(u, n, n + 70u)
        vec4u(dot(u, v), u32(dot(i, j)), dot4U8Packed(u.x, v.x), u32(dot4I8Packed(u.x, v.x)))
        countOneBits(u); countLeadingZeros(u); countTrailingZeros(u); reverseBits(u); firstLeadingBit(u)
        firstLeadingBit(i); firstTrailingBit(i)
        extractBits(u, n.x, n.y); extractBits(i, n.x, n.y); insertBits(u, v, n.x, n.y)
        vec4u(pack4x8snorm(a * 0.37), pack4x8unorm(a * 0.37), pack2x16snorm(a.xy * 0.37), pack2x16unorm(a.xy * 0.37))
        vec4u(pack4xI8(i), pack4xU8(u), pack4xI8Clamp(i), pack4xU8Clamp(u)); unpack4xI8(u.x); unpack4xU8(u.x)
        vec4u(pack2x16float(floor(a.xy * 64.0) / 8.0), arrayLength(&words), words[n.x].y, words[n.y][n.z % 4u])
    ";
    assert_agree("", &split_cases(cases), 1, |bevys, ours| bevys == ours);
}

/// The software renderer turns branches and loops into masks of lanes, which any nesting of them could break.
#[test]
fn random_expressions_and_control_flow_agree() {
    with_unoptimised_shaders(compare_random_shaders);
}

fn compare_random_shaders() {
    for seed in seeds() {
        let mut random = Rng::with_seed(seed);
        let mut functions = String::from("var<private> shared_word: u32 = 7u;\n");
        let mut cases = Vec::new();
        for index in 0..16 {
            functions += &random_function(index, &mut random);
            cases.push(format!("entry_{index}(u, n)"));
        }
        // Lavapipe 22 gets some of these wrong where its lanes part ways, so its rows are as high as its vectors.
        assert_agree(&functions, &cases, 4, |bevys, ours| bevys == ours);
    }
}
