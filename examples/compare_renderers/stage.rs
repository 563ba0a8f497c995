//! Helpers that put a scene together.

use bevy::{
    asset::RenderAssetUsages,
    camera::RenderTarget,
    image::{ImageSampler, ImageSamplerDescriptor},
    prelude::*,
    render::render_resource::{Extent3d, TextureDimension, TextureFormat, TextureViewDescriptor, TextureViewDimension},
};

/// The centre of each texel of a square image, row by row, from 0 to 1.
fn texel_centers(side: u32) -> impl Iterator<Item = Vec2> {
    (0..side * side).map(move |index| (UVec2::new(index % side, index / side).as_vec2() + 0.5) / side as f32)
}

/// The direction of a point on a cube map's face. The faces are +x, -x, +y, -y, +z and -z.
fn cube_direction(face: usize, uv: Vec2) -> Vec3 {
    let Vec2 { x, y } = uv * 2.0 - 1.0;
    let directions = [[1.0, -y, -x], [-1.0, -y, x], [x, 1.0, y], [x, -1.0, -y], [x, -y, 1.0], [-x, -y, -1.0]];
    Vec3::from(directions[face]).normalize()
}

/// A scene's name on the command line, and the function that builds it.
pub type Scene = (&'static str, fn(&mut Stage));

/// A scene under construction. It starts with a 3D camera and a directional light.
pub struct Stage<'a> {
    pub world: &'a mut World,
    pub target: RenderTarget,
    /// Whether Bevy's renderer can draw reflection probes on this device.
    pub has_probes: bool,
    /// All that must be despawned afterwards: the camera, the directional light, and then the rest.
    pub spawned: Vec<Entity>,
}

impl<'a> Stage<'a> {
    pub fn new(world: &'a mut World, target: RenderTarget, has_probes: bool) -> Self {
        let mut stage = Self { world, target: target.clone(), has_probes, spawned: Vec::new() };
        stage.spawn((
            Camera3d::default(),
            Msaa::Off,
            target,
            Transform::from_xyz(0.0, 2.5, 7.0).looking_at(Vec3::Y * 0.3, Vec3::Y),
        ));
        stage.spawn((
            DirectionalLight { illuminance: 3000.0, ..default() },
            Transform::from_xyz(2.0, 3.0, 2.0).looking_at(Vec3::ZERO, Vec3::Y),
        ));
        stage
    }

    /// Spawns an entity that is despawned with the scene.
    pub fn spawn(&mut self, bundle: impl Bundle) -> EntityWorldMut<'_> {
        let entity = self.world.spawn(bundle);
        self.spawned.push(entity.id());
        entity
    }

    /// The first camera.
    pub fn camera(&mut self) -> EntityWorldMut<'_> {
        self.world.entity_mut(self.spawned[0])
    }

    pub fn directional_light(&mut self) -> EntityWorldMut<'_> {
        self.world.entity_mut(self.spawned[1])
    }

    /// Puts a 2D camera in the place of the first.
    pub fn use_2d_camera(&mut self) {
        self.camera().despawn();
        self.spawned[0] = self.world.spawn((Camera2d, self.target.clone())).id();
    }

    /// Adds an HDR cube map. `light` gets the mip level and a direction.
    pub fn cubemap(&mut self, side: u32, levels: u32, light: impl Fn(u32, Vec3) -> Vec3) -> Handle<Image> {
        // Each face is stored with all its levels before the next face.
        let mut data = Vec::new();
        for face in 0..6 {
            for level in 0..levels {
                for uv in texel_centers(side >> level) {
                    let color = light(level, cube_direction(face, uv)).extend(1.0);
                    for channel in color.to_array() {
                        data.extend(half::f16::from_f32(channel).to_le_bytes());
                    }
                }
            }
        }

        let size = Extent3d { width: side, height: side, depth_or_array_layers: 6 };
        let mut image = Image::new_uninit(size, TextureDimension::D2, TextureFormat::Rgba16Float, default());
        image.data = Some(data);
        image.texture_descriptor.mip_level_count = levels;
        image.texture_view_descriptor =
            Some(TextureViewDescriptor { dimension: Some(TextureViewDimension::Cube), ..default() });
        self.world.add_asset(image)
    }

    pub fn set_directional_light(&mut self, illuminance: f32, shadow_maps_enabled: bool) {
        self.directional_light().insert(DirectionalLight { illuminance, shadow_maps_enabled, ..default() });
    }

    /// Spawns a mesh with a material.
    pub fn put(
        &mut self,
        mesh: impl Into<Mesh>,
        material: impl Into<StandardMaterial>,
        at: Vec3,
    ) -> EntityWorldMut<'_> {
        let mesh = self.world.add_asset::<Mesh>(mesh);
        let material = self.world.add_asset::<StandardMaterial>(material);
        self.spawn((Mesh3d(mesh), MeshMaterial3d(material), Transform::from_translation(at)))
    }

    /// Spawns the mesh once with each material, evenly spaced from left to right.
    pub fn row<const N: usize>(&mut self, mesh: impl Into<Mesh>, materials: [StandardMaterial; N]) {
        let mesh = mesh.into();
        for (index, material) in materials.into_iter().enumerate() {
            let x = (index as f32 + 0.5) * 9.0 / N as f32 - 4.5;
            self.put(mesh.clone(), material, vec3(x, 0.3, 0.0));
        }
    }

    pub fn floor(&mut self) {
        self.put(Plane3d::new(Vec3::Y, Vec2::splat(30.0)), Color::srgb(0.6, 0.6, 0.6), Vec3::NEG_Y * 0.7);
    }

    /// A floor with a few colourful things on it.
    pub fn still_life(&mut self) {
        self.floor();
        for index in (0..12u8).map(f32::from) {
            let mesh: Mesh =
                if index % 2.0 == 0.0 { Sphere::new(0.7).into() } else { Cuboid::new(0.9, 1.4, 0.9).into() };
            let position = vec3(index % 4.0 * 2.2 - 3.3, 0.0, 1.0 - (index / 4.0).floor() * 3.5);
            self.put(mesh, Color::hsl(index * 30.0, 0.8, 0.5), position);
        }
    }

    /// Adds a square image. `color` gets the mip level and the texel's position, from 0 to 1. The handle is in an
    /// `Option`, as a material's fields want it.
    pub fn image(
        &mut self,
        side: u32,
        levels: u32,
        format: TextureFormat,
        sampler: ImageSamplerDescriptor,
        color: impl Fn(u32, Vec2) -> Vec4,
    ) -> Option<Handle<Image>> {
        let mut data = Vec::new();
        for level in 0..levels {
            for uv in texel_centers(side >> level) {
                data.extend((color(level, uv) * 255.0).to_array().map(|channel| channel as u8));
            }
        }

        let size = Extent3d { width: side, height: side, depth_or_array_layers: 1 };
        let mut image = Image::new_uninit(size, TextureDimension::D2, format, RenderAssetUsages::default());
        image.data = Some(data);
        image.texture_descriptor.mip_level_count = levels;
        image.sampler = ImageSampler::Descriptor(sampler);
        Some(self.world.add_asset(image))
    }

    /// Adds a small sRGB image.
    pub fn color_image(&mut self, color: impl Fn(Vec2) -> Vec4) -> Option<Handle<Image>> {
        self.image(64, 1, TextureFormat::Rgba8UnormSrgb, ImageSamplerDescriptor::linear(), |_, uv| color(uv))
    }

    /// Adds a small linear image, such as a normal map.
    pub fn data_image(&mut self, value: impl Fn(Vec2) -> Vec4) -> Option<Handle<Image>> {
        self.image(64, 1, TextureFormat::Rgba8Unorm, ImageSamplerDescriptor::linear(), |_, uv| value(uv))
    }
}
