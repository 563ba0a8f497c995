//! Writes the levels in `assets`. The result is the same on every run.
//!
//! `keep` and `city` each lay out a level, from the meshes of `solid` and the images of `textures`. `glb` writes the
//! file. The bytes depend on the order in which things are added, and on the order of the random draws.

mod city;
mod glb;
mod keep;
mod solid;
mod textures;

fn main() -> std::io::Result<()> {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("assets");
    for (name, level) in [("keep.glb", keep::build()), ("city.glb", city::build())] {
        let bytes = level.into_bytes();
        std::fs::write(folder.join(name), &bytes)?;
        println!("Wrote {name}: {} bytes", bytes.len());
    }
    Ok(())
}
