// Extends a StandardMaterial: one texture laid on along all three axes, with moss where three octaves of noise allow.

#import bevy_pbr::{
    forward_io::VertexOutput,
    pbr_fragment::pbr_input_from_standard_material,
    pbr_functions::{apply_pbr_lighting, main_pass_post_lighting_processing},
}

@group(#{MATERIAL_BIND_GROUP}) @binding(100) var<uniform> moss: vec4f;
@group(#{MATERIAL_BIND_GROUP}) @binding(101) var grain: texture_2d<f32>;
@group(#{MATERIAL_BIND_GROUP}) @binding(102) var grain_sampler: sampler;

fn hash(cell: vec3f) -> f32 {
    return fract(sin(dot(cell, vec3f(1.0, 37.0, 101.0))) * 437.0);
}

fn noise(point: vec3f) -> f32 {
    let cell = floor(point);
    let share = smoothstep(vec3f(0.0), vec3f(1.0), point - cell);
    let step = vec2f(0.0, 1.0);
    let near = mix(
        mix(hash(cell), hash(cell + step.yxx), share.x),
        mix(hash(cell + step.xyx), hash(cell + step.yyx), share.x),
        share.y,
    );
    let far = mix(
        mix(hash(cell + step.xxy), hash(cell + step.yxy), share.x),
        mix(hash(cell + step.xyy), hash(cell + step.yyy), share.x),
        share.y,
    );
    return mix(near, far, share.z);
}

@fragment
fn fragment(in: VertexOutput, @builtin(front_facing) is_front: bool) -> @location(0) vec4f {
    var surface = pbr_input_from_standard_material(in, is_front);
    let point = in.world_position.xyz * 0.5;
    let weights = surface.N * surface.N;
    let rock = textureSample(grain, grain_sampler, point.yz).rgb * weights.x
        + textureSample(grain, grain_sampler, point.xz).rgb * weights.y
        + textureSample(grain, grain_sampler, point.xy).rgb * weights.z;

    var patches = 0.0;
    var scale = 1.0;
    for (var octave = 0; octave < 3; octave++) {
        patches += noise(point * scale) * 0.5 / scale;
        scale *= 2.0;
    }
    let cover = smoothstep(0.35, 0.45, patches * surface.N.y);
    surface.material.base_color *= vec4f(rock * mix(vec3f(1.0), moss.rgb, cover), 1.0);
    return main_pass_post_lighting_processing(surface, apply_pbr_lighting(surface));
}
