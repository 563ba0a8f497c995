//! A keep: a great hall with arcades and a gallery, a corridor around it, and rooms around that.

use std::f32::consts::{FRAC_PI_2, TAU};

use bevy::prelude::*;
use serde_json::json;

use crate::{glb::Glb, solid::Solid, textures};

/// The lines on which walls stand. They cut the plan into 7 by 7 cells.
const XS: [f32; 8] = [-31.0, -21.0, -11.0, -7.5, 7.5, 11.0, 21.0, 31.0];
const ZS: [f32; 8] = [-28.5, -18.5, -15.0, -5.0, 5.0, 15.0, 18.5, 28.5];
const STOREY: f32 = 4.5;
const HALL_HEIGHT: f32 = 10.5;
const HALF_WALL: f32 = 0.3;

/// An opening in a wall, with a round arch. Its heights are from the bottom of the wall.
#[derive(Clone, Copy)]
struct Opening {
    width: f32,
    sill: f32,
    /// The height at which the arch starts to curve.
    spring: f32,
}

const DOORWAY: Opening = Opening { width: 2.0, sill: 0.0, spring: 2.2 };
const WINDOW: Opening = Opening { width: 1.4, sill: 1.3, spring: 2.8 };
const HALL_WINDOW: Opening = Opening { width: 2.4, sill: 1.6, spring: 4.2 };
const ARCADE_ARCH: Opening = Opening { width: 4.3, sill: 0.0, spring: 0.0 };

/// What a cell of the plan is part of.
#[derive(Clone, Copy, PartialEq)]
enum Space {
    Outside,
    Room,
    Corridor,
    Hall,
}

fn space(cell: IVec2) -> Space {
    match (cell.x, cell.y) {
        (3, 2..=4) => Space::Hall,
        (2..=4, 1..=5) => Space::Corridor,
        (0..=6, 0..=6) => Space::Room,
        _ => Space::Outside,
    }
}

/// The corner of a cell with the least x and z.
fn corner(cell: IVec2) -> Vec3 {
    vec3(XS[cell.x as usize], 0.0, ZS[cell.y as usize])
}

/// Adds a stretch of wall along x, with or without an opening in its middle.
fn wall_section(solid: &mut Solid, [from, to]: [f32; 2], [bottom, top]: [f32; 2], opening: Option<Opening>) {
    let Some(Opening { width, sill, spring }) = opening else {
        solid.block([from, bottom, -HALF_WALL], [to, top, HALF_WALL]);
        return;
    };

    let left = (from + to - width) * 0.5;
    let right = (from + to + width) * 0.5;
    solid.block([from, bottom, -HALF_WALL], [left, top, HALF_WALL]);
    solid.block([right, bottom, -HALF_WALL], [to, top, HALF_WALL]);
    solid.arch(left, right, bottom + spring, top, HALF_WALL);
    if sill > 0.0 {
        solid.block([left, bottom, -HALF_WALL], [right, bottom + sill, HALF_WALL]);
    }
}

/// The keep under construction, with the indices of the materials and meshes that it uses many times.
struct Keep {
    glb: Glb,
    random: fastrand::Rng,
    stone: usize,
    flagstones: usize,
    wood: usize,
    door_mesh: usize,
    torch_mesh: usize,
    /// Names and meshes. The last two are small enough for a table.
    props: [(&'static str, usize); 4],
}

pub fn build() -> Glb {
    let mut keep = Keep::new();

    // A cell adds the walls at its least x and z, so an extra row and column close the far sides.
    for z in 0..ZS.len() as i32 {
        for x in 0..XS.len() as i32 {
            keep.cell(IVec2::new(x, z));
        }
    }
    keep.hall();

    let grass = keep.glb.textured(&textures::rough(vec3(0.33, 0.45, 0.22)), 1.0);
    keep.glb.add("ground", Solid::new(8.0).block([-90.0, -1.0, -90.0], [90.0, -0.1, 90.0]), grass);
    keep.glb
}

impl Keep {
    /// Adds the shared materials and meshes, and places nothing.
    fn new() -> Self {
        let mut glb = Glb::default();
        let stone = glb.textured(&textures::masonry(vec3(0.68, 0.64, 0.57), IVec2::new(4, 8)), 0.9);
        let flagstones = glb.textured(&textures::masonry(vec3(0.52, 0.5, 0.48), IVec2::new(4, 4)), 0.55);
        let wood = glb.textured(&textures::planks(vec3(0.5, 0.33, 0.19)), 0.7);
        let clay = glb.plain([0.5, 0.2, 0.09], 0.4, 0.0);
        let brass = glb.plain([0.9, 0.62, 0.22], 0.35, 0.7);
        let flame = glb.glowing([1.0, 0.5, 0.12], 12.0);

        let barrel = [(0.22, 0.0), (0.28, 0.22), (0.28, 0.48), (0.22, 0.7), (0.0, 0.7)];
        let jug = [(0.08, 0.0), (0.15, 0.1), (0.15, 0.2), (0.06, 0.32), (0.09, 0.4), (0.0, 0.36)];
        let goblet = [(0.07, 0.0), (0.015, 0.03), (0.015, 0.12), (0.07, 0.17), (0.08, 0.26), (0.0, 0.2)];
        let props = [
            ("crate", glb.mesh(&[(Solid::new(1.0).block([-0.27, 0.0, -0.27], [0.27, 0.54, 0.27]), wood)])),
            ("barrel", glb.turned_mesh(&barrel, 14, wood)),
            ("jug", glb.turned_mesh(&jug, 14, clay)),
            ("goblet", glb.turned_mesh(&goblet, 14, brass)),
        ];

        let torch_mesh = glb.mesh(&[
            (Solid::new(1.0).turned(&[(0.0, -0.4), (0.03, -0.1), (0.11, 0.05), (0.0, 0.05)], 8), brass),
            (Solid::new(1.0).turned(&[(0.05, 0.05), (0.08, 0.14), (0.0, 0.33)], 8), flame),
        ]);
        // A door is a little larger than its doorway, so that nothing shows around it.
        let door_mesh =
            glb.mesh(&[(Solid::new(1.5).block([-1.1, -0.1, -0.06], [1.1, DOORWAY.spring + 1.1, 0.06]), wood)]);
        Self { glb, random: fastrand::Rng::with_seed(7), stone, flagstones, wood, door_mesh, torch_mesh, props }
    }

    /// Adds a cell's two walls, and if it is indoors its floor, its ceiling and its furniture.
    fn cell(&mut self, cell: IVec2) {
        let here = space(cell);
        for (along, across) in [(IVec2::X, IVec2::Y), (IVec2::Y, IVec2::X)] {
            // The hall and the corridor span several cells, but each room is one.
            let neighbor = space(cell - across);
            if here != neighbor || here == Space::Room {
                self.wall(corner(cell), corner(cell + along), [here, neighbor]);
            }
        }
        if here == Space::Outside {
            return;
        }

        let min = corner(cell);
        let max = corner(cell + 1);
        self.glb.add("floor", Solid::new(4.0).block(min - Vec3::Y * 0.3, max), self.flagstones);

        let height = if here == Space::Hall { HALL_HEIGHT } else { STOREY };
        let mut ceiling = Solid::new(2.0);
        ceiling.block(min + Vec3::Y * (height - 0.01), max + Vec3::Y * (height + 0.3));
        self.glb.add("ceiling", &ceiling, self.wood);

        if here != Space::Hall {
            self.furnish(min, max);
        }
    }

    /// Adds a wall along x or z, with the openings that suit the spaces on its two sides.
    fn wall(&mut self, start: Vec3, end: Vec3, sides: [Space; 2]) {
        let length = start.distance(end);
        let turn = if start.x == end.x { -FRAC_PI_2 } else { 0.0 };
        let mut solid = Solid::new(3.0);
        solid.placement = Transform::from_translation(start).with_rotation(Quat::from_rotation_y(turn));

        // Every long inner wall has a doorway, except for half of those between two rooms.
        let is_outer = sides.contains(&Space::Outside);
        let is_doorway = length > 5.0 && !is_outer && (sides != [Space::Room; 2] || self.random.bool());
        let opening = if is_doorway { Some(DOORWAY) } else { is_outer.then_some(WINDOW) };
        wall_section(&mut solid, [0.0, length], [0.0, STOREY], opening);

        // The hall rises above the other roofs, with a window in each bay of 5 m.
        let is_hall_wall = sides.contains(&Space::Hall);
        if is_hall_wall {
            for bay in (0..(length / 5.0) as u8).map(f32::from) {
                wall_section(&mut solid, [bay * 5.0, bay * 5.0 + 5.0], [STOREY, HALL_HEIGHT], Some(HALL_WINDOW));
            }
        }
        self.glb.add("wall", &solid, self.stone);

        if is_doorway && !is_hall_wall && self.random.bool() {
            // `examples/common/actors.rs` raises the door by this much.
            let node = self.glb.place("door", self.door_mesh, start.midpoint(end), turn);
            node["extras"] = json!({"door": 3.0});
        }
    }

    /// Adds a torch, with a point light just above its flame.
    fn torch(&mut self, position: Vec3, candela: f32) {
        self.glb.place("torch", self.torch_mesh, position, 0.0);
        self.glb.point_light(position + Vec3::Y * 0.45, candela, 9.0);
    }

    /// Adds random props on the floor between two corners.
    fn scatter(&mut self, min: Vec3, max: Vec3, count: usize) {
        for _ in 0..count {
            let (name, mesh) = self.props[self.random.usize(..self.props.len())];
            let position = min + (max - min) * vec3(self.random.f32(), 0.0, self.random.f32());
            self.glb.place(name, mesh, position, self.random.f32() * TAU);
        }
    }

    /// Adds a table with jugs and goblets. `half` is half its size along x and z.
    fn table(&mut self, center: Vec3, half: Vec2) {
        let mut table = Solid::new(1.5);
        table.placement.translation = center;
        table.block([-half.x, 0.75, -half.y], [half.x, 0.85, half.y]);
        for end in [-half.y + 0.3, half.y - 0.4] {
            table.block([-half.x + 0.2, 0.0, end], [half.x - 0.2, 0.75, end + 0.1]);
        }
        self.glb.add("table", &table, self.wood);

        let reach = vec3(half.x - 0.2, 0.0, half.y - 0.2);
        for step in 0..(half.y * 3.0) as u8 {
            let (name, mesh) = self.props[2 + self.random.usize(..2)];
            let along = f32::from(step) / (half.y * 1.5) - 0.9;
            let across = self.random.f32() * 2.0 - 1.0;
            self.glb.place(name, mesh, center + Vec3::Y * 0.85 + reach * vec3(across, 0.0, along), 0.0);
        }
    }

    /// Lights a cell. One that is wide enough also gets a table, and props in its corners.
    fn furnish(&mut self, min: Vec3, max: Vec3) {
        self.torch(min.midpoint(max) + Vec3::Y * 3.0, 9000.0);
        if (max - min).xz().min_element() > 5.0 {
            self.table(min.midpoint(max), vec2(0.8, 1.8));
            for corner in [
                min + vec3(0.8, 0.0, 0.8),
                vec3(max.x - 3.4, 0.0, min.z + 0.8),
                vec3(min.x + 0.8, 0.0, max.z - 3.4),
                max - vec3(3.4, 0.0, 3.4),
            ] {
                self.scatter(corner, corner + vec3(2.6, 0.0, 2.6), 14);
            }
        }
    }

    /// Furnishes the great hall.
    fn hall(&mut self) {
        let red_cloth = self.glb.textured(&textures::rough(vec3(0.55, 0.1, 0.1)), 1.0);
        let blue_cloth = self.glb.textured(&textures::rough(vec3(0.13, 0.22, 0.5)), 1.0);
        let profile =
            [(0.0, 0.0), (0.55, 0.0), (0.55, 0.3), (0.36, 0.5), (0.32, 3.6), (0.55, 3.9), (0.55, 4.1), (0.0, 4.1)];
        let column_mesh = self.glb.mesh(&[(Solid::new(3.0).turned(&profile, 16), self.stone)]);

        for x in [-4.5, 4.5] {
            self.arcade(x, column_mesh, blue_cloth);
            self.table(vec3(x * 0.58, 0.0, 3.0), vec2(0.6, 4.5));
        }
        self.stairs(red_cloth);
        self.beams();
    }

    /// Adds a row of arches along the hall. Each bay has a column, a banner, a torch, and props in the aisle behind.
    fn arcade(&mut self, x: f32, column_mesh: usize, banner_material: usize) {
        let mut arcade = Solid::new(3.0);
        arcade.placement = Transform::from_xyz(x, 0.0, 0.0).with_rotation(Quat::from_rotation_y(-FRAC_PI_2));
        for z in [-15.0, -10.0, -5.0, 0.0, 5.0, 10.0] {
            wall_section(&mut arcade, [z, z + 5.0], [4.1, 6.7], Some(ARCADE_ARCH));
            self.glb.place("column", column_mesh, vec3(x, 0.0, z + 5.0), 0.0);

            let mut banner = Solid::new(2.0);
            banner.block([x * 0.915 - 0.02, 4.3, z + 4.55], [x * 0.915 + 0.02, 6.5, z + 5.45]);
            self.glb.add("banner", &banner, banner_material);

            self.torch(vec3(x * 0.89, 2.5, z + 5.0), 3500.0);
            self.scatter(vec3(x * 1.42 - 0.5, 0.0, z + 0.6), vec3(x * 1.42 + 0.5, 0.0, z + 3.4), 5);
        }
        self.glb.place("column", column_mesh, vec3(x, 0.0, -15.0), 0.0);
        self.glb.add("arcade", &arcade, self.stone);
    }

    /// Adds the stairs, the gallery at their top, and a carpet that runs along the hall and up them.
    fn stairs(&mut self, carpet_material: usize) {
        let mut stairs = Solid::new(3.0);
        let mut carpet = Solid::new(2.0);
        carpet.block([-1.1, 0.0, -5.0], [1.1, 0.02, 14.5]);
        for step in (0..18u8).map(f32::from) {
            let front = -5.0 - step * 0.35;
            let top = step * 0.2 + 0.2;
            stairs.block([-2.0, 0.0, front - 0.35], [2.0, top, front]);
            carpet.block([-1.1, top - 0.18, front - 0.35], [1.1, top + 0.02, front + 0.02]);
        }
        stairs.block([-7.2, 3.3, -14.7], [7.2, 3.6, -11.3]);

        self.glb.add("stairs", &stairs, self.stone);
        self.glb.add("carpet", &carpet, carpet_material);
    }

    fn beams(&mut self) {
        let mut beams = Solid::new(1.5);
        for beam in 0..12u8 {
            let z = f32::from(beam) * 2.5 - 13.9;
            beams.block([-7.4, HALL_HEIGHT - 0.4, z], [7.4, HALL_HEIGHT, z + 0.3]);
        }
        self.glb.add("beams", &beams, self.wood);
    }
}
