//! Whether a mesh hides things from a camera. It is read from the ECS when a polygon of the mesh is
//! first met in a frame, so it is never out of date and costs nothing for hidden meshes.

use bevy::{
    asset::{RenderAssetUsages, VisitAssetDependencies},
    camera::{
        primitives::Aabb,
        visibility::{NoFrustumCulling, RenderLayers, VisibilityRange, VisibleEntityRanges},
    },
    ecs::{archetype::ArchetypeId, query::QueryData, system::SystemParam},
    material::OpaqueRendererMethod,
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    prelude::*,
    render::render_resource::Face,
    utils::Parallel,
};

use super::{components::NeverOccludes, reasons::NotOccluding, shapes::Shapes};
use crate::{
    geometry::Bounds,
    hiz::Role,
    plugin::{
        drawn::{
            assets::GpuAssets,
            pipelines::{Kind, Pass, Pipelines, Traits},
        },
        index::EntityIndex,
        material_types::MaterialTypes,
    },
};

/// The camera that is asking.
#[derive(Clone, Copy)]
pub struct Viewer<'a> {
    pub entity: Entity,
    pub position: Vec3A,
    pub layers: &'a RenderLayers,
    pub invert_culling: bool,
    /// `None` for the software renderer.
    pub pass: Option<Pass>,
    pub draws_deferred: bool,
}

impl<'a> Viewer<'a> {
    /// A shadow map. No `VisibilityRange` is measured from it, so no mesh with one occludes.
    pub fn light(layers: &'a RenderLayers, pass: Pass) -> Self {
        Self {
            entity: Entity::PLACEHOLDER,
            position: Vec3A::ZERO,
            layers,
            invert_culling: false,
            pass: Some(pass),
            draws_deferred: true,
        }
    }
}

/// What a mesh is to a camera.
#[derive(Clone, Copy)]
pub struct Surface {
    /// Whether fronts and backs are drawn. `None` if its triangles do not tell what is drawn.
    pub sides: Option<[bool; 2]>,
    pub occludes: Result<(), NotOccluding>,
}

impl Surface {
    const fn unknown(reason: NotOccluding) -> Self {
        Self { sides: None, occludes: Err(reason) }
    }

    pub fn role(self) -> Role {
        let [draws_fronts, draws_backs] = self.sides.unwrap_or_default();
        Role { draws_fronts, draws_backs, occludes: self.occludes.is_ok() }
    }
}

#[derive(QueryData)]
struct Wall {
    entity: Entity,
    mesh: &'static Mesh3d,
    material: Option<&'static MeshMaterial3d<StandardMaterial>>,
    visibility: &'static InheritedVisibility,
    layers: Option<&'static RenderLayers>,
    transform: &'static GlobalTransform,
    aabb: Option<&'static Aabb>,
    traits: Traits,
    no_frustum_culling: Has<NoFrustumCulling>,
    opted_out: Has<NeverOccludes>,
    is_skinned: Has<SkinnedMesh>,
    is_morphed: Has<MeshMorphWeights>,
}

/// A wall as it was when it hid things.
#[derive(PartialEq)]
pub struct UsedWall {
    pub entity: Entity,
    archetype: ArchetypeId,
    mesh: AssetId<Mesh>,
    material: Option<AssetId<StandardMaterial>>,
    cull_mode: Option<Face>,
    pub transform: GlobalTransform,
}

impl UsedWall {
    fn new(wall: &WallItem, material: &StandardMaterial) -> Self {
        Self {
            entity: wall.entity,
            archetype: wall.traits.archetype.id(),
            mesh: wall.mesh.id(),
            material: wall.material.map(|material| material.id()),
            cull_mode: material.cull_mode,
            transform: *wall.transform,
        }
    }
}

/// The walls that this frame's culling rests on. One may be there several times.
#[derive(Resource, Default)]
pub struct UsedWalls(pub Parallel<Vec<UsedWall>>);

#[derive(SystemParam)]
pub struct Surfaces<'w, 's> {
    walls: Query<'w, 's, Wall>,
    in_range: Option<Res<'w, VisibleEntityRanges>>,
    materials: Option<Res<'w, Assets<StandardMaterial>>>,
    images: Option<Res<'w, Assets<Image>>>,
    shapes: Res<'w, Shapes>,
    types: Res<'w, MaterialTypes>,
    gpu: Res<'w, GpuAssets>,
    pipelines: Res<'w, Pipelines>,
    index: Res<'w, EntityIndex>,
    used: Res<'w, UsedWalls>,
}

impl Surfaces<'_, '_> {
    pub fn of(&self, entity: Entity, viewer: &Viewer) -> Surface {
        let is_drawn =
            |wall: &WallItem| wall.visibility.get() && viewer.layers.intersects(wall.layers.unwrap_or_default());
        let Some(wall) = self.walls.get(entity).ok().filter(is_drawn) else {
            return Surface::unknown(NotOccluding::NotDrawn);
        };
        if wall.is_skinned || wall.is_morphed {
            return Surface::unknown(NotOccluding::Deforms);
        }
        // Of two materials on one entity, Bevy may draw either.
        let Some(handle) = wall.material.filter(|_| !self.types.any_in(wall.traits.archetype)) else {
            return Surface::unknown(NotOccluding::UnknownMaterial);
        };
        let Some(material) = self.materials.as_ref().and_then(|materials| materials.get(handle)) else {
            return Surface::unknown(NotOccluding::Loading);
        };
        let [fronts, backs] = [Face::Front, Face::Back].map(|face| material.cull_mode != Some(face));
        let sides = Some(if viewer.invert_culling { [backs, fronts] } else { [fronts, backs] });
        let occludes = self.occludes(&wall, handle.id(), material, viewer);
        if occludes.is_ok() {
            self.used.0.borrow_local_mut().push(UsedWall::new(&wall, material));
        }
        Surface { sides, occludes }
    }

    /// Whether it would still hide what it did.
    pub fn is_unchanged(&self, used: &UsedWall) -> bool {
        let now = self.walls.get(used.entity).ok().and_then(|wall| {
            let material = self.materials.as_ref()?.get(wall.material?).filter(|material| is_opaque(material))?;
            Some(UsedWall::new(&wall, material))
        });
        now.as_ref() == Some(used)
    }

    fn occludes(
        &self,
        wall: &WallItem,
        id: AssetId<StandardMaterial>,
        material: &StandardMaterial,
        viewer: &Viewer,
    ) -> Result<(), NotOccluding> {
        let require = |condition: bool, reason| if condition { Ok(()) } else { Err(reason) };
        require(!wall.opted_out, NotOccluding::OptedOut)?;
        require(wall.traits.range.is_none_or(|range| self.is_fully_in(range, wall, viewer)), NotOccluding::OutOfRange)?;
        require(!self.index.moves_late(wall.entity), NotOccluding::Moving)?;
        require(is_opaque(material), NotOccluding::NotOpaque)?;

        // Bevy draws nothing with a material until all of its textures are there.
        let (mut is_loaded, mut is_on_gpu) = (true, !self.gpu.is_in_doubt(id) && !self.gpu.is_in_doubt(wall.mesh.id()));
        material.visit_dependencies(&mut |texture| {
            let image = texture.try_typed().ok().and_then(|texture| self.images.as_ref()?.get(texture));
            is_loaded &= image.is_some();
            is_on_gpu &= image.is_some_and(|image| image.asset_usage.contains(RenderAssetUsages::RENDER_WORLD))
                && !self.gpu.is_in_doubt(texture);
        });
        let shape = self.shapes.get(wall.mesh.id()).filter(|_| is_loaded).ok_or(NotOccluding::Loading)?;
        // Files round their bounds, and Bevy culls nothing by a box that is not numbers.
        let slack = shape.bounds.half_size().max_element() * 1e-3 + shape.bounds.magnitude() * 1e-6;
        let holds_mesh = |aabb: &Aabb| {
            aabb.center.is_nan() || Bounds::around(aabb.center, aabb.half_extents + slack).contains(shape.bounds)
        };
        require(wall.no_frustum_culling || wall.aabb.is_none_or(holds_mesh), NotOccluding::OutsideAabb)?;

        let Some(pass) = viewer.pass else { return Ok(()) };
        let is_deferred = match material.opaque_render_method {
            OpaqueRendererMethod::Auto => self.gpu.may_defer_by_default,
            method => method == OpaqueRendererMethod::Deferred,
        };
        let layout = self.gpu.layout_of(wall.mesh.id()).filter(|_| {
            is_on_gpu && !self.gpu.passed_over.contains(&wall.entity) && (viewer.draws_deferred || !is_deferred)
        });
        let layout = layout.ok_or(NotOccluding::NotOnGpu)?;
        let kind = || Kind::new(&wall.traits, layout, Kind::of_standard(material));
        require(!self.gpu.has_renderer || self.pipelines.is_proven(pass, kind(), wall.entity), NotOccluding::NotOnGpu)
    }

    /// In a range's margins Bevy dithers the mesh.
    fn is_fully_in(&self, range: &VisibilityRange, wall: &WallItem, viewer: &Viewer) -> bool {
        let center = wall.aabb.filter(|_| range.use_aabb).map_or(Vec3A::ZERO, |aabb| aabb.center);
        let is_solid = |point| {
            (range.start_margin.end..range.end_margin.start)
                .contains(&wall.transform.affine().transform_point3a(point).distance(viewer.position))
        };
        let is_listed =
            self.in_range.as_ref().is_none_or(|ranges| ranges.entity_is_in_range_of_view(wall.entity, viewer.entity));
        is_listed && (range.is_abrupt() || (is_solid(center) && is_solid(Vec3A::ZERO)))
    }
}

fn is_opaque(material: &StandardMaterial) -> bool {
    material.alpha_mode == AlphaMode::Opaque
        && material.specular_transmission == 0.0
        && material.diffuse_transmission == 0.0
        && material.depth_bias > -1.0
}
