//! Loads the level, and says why if it cannot.

use std::{path::PathBuf, time::Duration};

use bevy::{
    asset::{AssetMetaCheck, AssetPath, LoadState, UnapprovedPathMode, VisitAssetDependencies},
    camera::primitives::Aabb,
    gltf::{Gltf, GltfLoaderSettings},
    platform::time::Instant,
    prelude::*,
    world_serialization::{WorldInstance, WorldInstanceSpawner},
};
use bevy_sightline::prelude::*;

use crate::{Options, views::Views};

/// Far more than the largest level that the plugin takes needs.
const PATIENCE: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub struct LevelFile {
    /// As the user typed it.
    pub path: PathBuf,
    folder: String,
    name: PathBuf,
}

impl LevelFile {
    pub fn find(path: PathBuf) -> Result<Self, String> {
        let fail = |cause: &dyn std::fmt::Display| format!("cannot load {}: {cause}", path.display());
        let mut absolute = path.clone();
        if cfg!(not(target_family = "wasm")) {
            let metadata = std::fs::metadata(&path).map_err(|error| fail(&error))?;
            if !metadata.is_file() || metadata.len() == 0 {
                return Err(fail(&if metadata.is_file() { "the file is empty" } else { "it is not a file" }));
            }
            absolute = std::path::absolute(&path).map_err(|error| fail(&error))?;
        }
        let parts = absolute
            .parent()
            .and_then(|folder| folder.to_str())
            .zip(absolute.file_name().and_then(|name| name.to_str()));
        let (folder, name) = parts.ok_or_else(|| fail(&"its path is not valid Unicode"))?;
        Ok(Self { folder: folder.into(), name: name.into(), path })
    }

    /// Those of a `.views.json` beside it.
    pub fn views(&self) -> Option<Views> {
        Views::read(&self.path.with_extension("views.json")).ok()
    }

    /// The level's folder is the root of assets, so that its side files are found.
    pub fn asset_plugin(&self) -> AssetPlugin {
        AssetPlugin {
            file_path: self.folder.clone(),
            meta_check: AssetMetaCheck::Never,
            unapproved_path_mode: UnapprovedPathMode::Allow,
            ..default()
        }
    }
}

pub struct Loader {
    file: LevelFile,
    gltf: Handle<Gltf>,
    root: Option<Entity>,
    start: Instant,
}

impl Loader {
    pub fn new(world: &World, file: &LevelFile, with_lights: bool) -> Self {
        let settings = move |settings: &mut GltfLoaderSettings| settings.load_lights = with_lights;
        // Made from a path, so that a `#` in the name is not taken for a label.
        let gltf = world
            .resource::<AssetServer>()
            .load_builder()
            .with_settings(settings)
            .load(AssetPath::from_path_buf(file.name.clone()));
        Self { file: file.clone(), gltf, root: None, start: Instant::now() }
    }

    /// The level's root, once its scene has spawned. Call it between frames.
    pub fn poll(&mut self, world: &mut World) -> Result<Option<Entity>, String> {
        let fail = |cause: &dyn std::fmt::Display| format!("cannot load {}: {cause}", self.file.path.display());
        if self.start.elapsed() > PATIENCE {
            return Err(fail(&"it took over five minutes"));
        }
        if let Some(root) = self.root {
            let instance = world.get::<WorldInstance>(root);
            return Ok(instance
                .is_some_and(|instance| world.resource::<WorldInstanceSpawner>().instance_is_ready(**instance))
                .then_some(root));
        }
        // Bevy's recursive state never settles for a file with an image that no material keeps.
        let mut needed = vec![self.gltf.id().untyped()];
        for (_, material) in world.resource::<Assets<StandardMaterial>>().iter() {
            material.visit_dependencies(&mut |image| needed.push(image));
        }
        for asset in needed {
            match world.resource::<AssetServer>().load_state(asset) {
                LoadState::Failed(error) => return Err(fail(&error)),
                LoadState::Loading => return Ok(None),
                LoadState::Loaded | LoadState::NotLoaded => {}
            }
        }
        let Some(gltf) = world.resource::<Assets<Gltf>>().get(&self.gltf) else { return Ok(None) };
        let scene =
            gltf.default_scene.as_ref().or(gltf.scenes.first()).ok_or_else(|| fail(&"it has no scene"))?.clone();
        if world.resource::<Options>().unlit {
            world.resource_mut::<Assets<StandardMaterial>>().iter_mut().for_each(|(_, material)| material.unlit = true);
        }
        self.root = Some(
            world.spawn((WorldAssetRoot(scene), StaticLevel, Name::new(self.file.name.display().to_string()))).id(),
        );
        Ok(None)
    }

    /// Where to look from first: the level's own camera, which this removes, or the first view of
    /// a `.views.json` beside it, or from outside.
    pub fn take_viewpoint(&self, world: &mut World) -> (Transform, Projection) {
        let mut own = world.query_filtered::<(Entity, &GlobalTransform, &Projection), (With<Camera>, With<ChildOf>)>();
        let cameras: Vec<_> = own
            .iter(world)
            .map(|(entity, transform, projection)| (entity, transform.compute_transform(), projection.clone()))
            .collect();
        for camera in &cameras {
            world.entity_mut(camera.0).remove::<(Camera3d, Camera)>();
        }
        if let Some((_, transform, projection)) = cameras.into_iter().next() {
            return (transform.with_scale(Vec3::ONE), projection);
        }
        if let Some(views) = self.file.views() {
            return (views.transforms()[0], views.projection());
        }
        let mut boxes = world.query::<(&Aabb, &GlobalTransform)>();
        let spheres = boxes.iter(world).map(|(aabb, transform)| {
            (
                transform.transform_point(aabb.center.into()),
                transform.affine().matrix3.abs() * Vec3::from(aabb.half_extents),
            )
        });
        let (min, max) = spheres.fold((Vec3::MAX, Vec3::MIN), |(min, max), (centre, half)| {
            (min.min(centre - half), max.max(centre + half))
        });
        let (centre, size) =
            if min.cmple(max).all() { (min.midpoint(max), min.distance(max).max(1e-4)) } else { (Vec3::ZERO, 1.0) };
        let transform =
            Transform::from_translation(centre + Vec3::new(0.55, 0.45, 1.0) * size).looking_at(centre, Vec3::Y);
        (transform, PerspectiveProjection { near: (size * 0.01).min(0.1), ..default() }.into())
    }

    /// Steps the app until the level has spawned and its tree is built. Returns the viewpoint and
    /// the time that building took, on the main thread and in the background.
    pub fn finish(mut self, app: &mut App) -> Result<((Transform, Projection), Duration), String> {
        let (mut viewpoint, mut build_time, mut builds) = (None, Duration::ZERO, 0);
        loop {
            app.update();
            let stats = app.world().get_resource::<SightlineStats>().map(|stats| stats.level_time);
            let Some(root) = self.poll(app.world_mut())? else { continue };
            let found = viewpoint.take().unwrap_or_else(|| self.take_viewpoint(app.world_mut()));
            let status = app.world().get::<LevelStatus>(root).cloned().unwrap_or_default();
            build_time +=
                stats.unwrap_or_default() + if status.builds > builds { status.build_time } else { Duration::ZERO };
            builds = status.builds;
            if status.ready || status.meshes == 0 {
                return Ok((found, build_time));
            }
            viewpoint = Some(found);
            // The build gets the processor.
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}
