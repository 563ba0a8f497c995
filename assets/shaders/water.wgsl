// Waves from the vertex shader. The water grows clear, and then foams, where the ground comes near.

#import bevy_pbr::{
    mesh_functions::get_world_from_local,
    mesh_view_bindings::{globals, view},
    prepass_utils::prepass_depth,
    view_transformations::{depth_ndc_to_view_z, position_world_to_clip},
}

@group(#{MATERIAL_BIND_GROUP}) @binding(0) var<uniform> color: vec4f;

struct Surface {
    @builtin(position) clip: vec4f,
    @location(0) position: vec3f,
    @location(1) normal: vec3f,
}

@vertex
fn vertex(@builtin(instance_index) instance: u32, @location(0) position: vec3f) -> Surface {
    var world = (get_world_from_local(instance) * vec4f(position, 1.0)).xyz;
    let phases = vec2f(world.x + world.z * 0.4, world.z * 1.3) + globals.time * vec2f(1.1, 1.7);
    let slopes = cos(phases) * 0.08;
    world.y += dot(sin(phases), vec2f(0.08));
    return Surface(position_world_to_clip(world), world, vec3f(-slopes.x, 1.0, -slopes.x * 0.4 - slopes.y * 1.3));
}

@fragment
fn fragment(in: Surface) -> @location(0) vec4f {
    let depth = depth_ndc_to_view_z(in.clip.z) - depth_ndc_to_view_z(prepass_depth(in.clip, 0u));
    let facing = dot(normalize(in.normal), normalize(view.world_position - in.position));
    let sheen = pow(1.0 - saturate(facing), 4.0);
    let foam = 1.0 - smoothstep(0.0, 0.3, depth);
    return vec4f(mix(color.rgb, vec3f(1.0), max(foam, sheen * 0.6)), max(foam, saturate(depth * 0.4) * color.a));
}
