//! The `level` example, which `cargo test` builds, on good and bad files.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

const VIEWS: &str = "{\"fov_y_degrees\": 60, \"near\": 0.1,\r\n\"views\": [{\"eye\": [0, 0, 5], \"target\": [0, 0, 0]}, {\"eye\": [0, 0, -9], \"target\": [0, 0, 0]}]}";

/// A folder with an awkward name, holding a wall with a speck behind it, as `.gltf` with a side file.
fn folder(test: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{test} #1 é"));
    _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(&folder).unwrap();
    let corners: [f32; 9] = [-9.0, -9.0, 0.0, 9.0, -9.0, 0.0, 0.0, 9.0, 0.0];
    fs::write(folder.join("side file.bin"), corners.map(f32::to_le_bytes).as_flattened()).unwrap();
    let gltf = r#"{"asset": {"version": "2.0"}, "scenes": [{"nodes": [0, 1]}],
        "nodes": [{"name": "wall", "mesh": 0}, {"name": "speck", "mesh": 0, "translation": [0, 0, -2], "scale": [0.01, 0.01, 0.01]}],
        "materials": [{"doubleSided": true}], "meshes": [{"primitives": [{"attributes": {"POSITION": 0}, "material": 0}]}],
        "accessors": [{"bufferView": 0, "componentType": 5126, "count": 3, "type": "VEC3", "min": [-9, -9, 0], "max": [9, 9, 0]}],
        "bufferViews": [{"buffer": 0, "byteLength": 36}], "buffers": [{"uri": "side%20file.bin", "byteLength": 36}]}"#;
    fs::write(folder.join("My #2.GLTF"), gltf).unwrap();
    fs::write(folder.join("views.json"), VIEWS).unwrap();
    folder
}

fn level(folder: &Path, arguments: &[&str]) -> Result<String, String> {
    let program = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("examples").join("level");
    let output = Command::new(program)
        .current_dir(folder)
        .args(["--size", "160x90"])
        .args(arguments)
        .output()
        .expect("plain `cargo test` builds the example");
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn the_report_counts_draws_with_and_without_culling() {
    let folder = folder("draws");
    let draws = |flags: &[&str]| {
        level(&folder, &[&["My #2.GLTF", "--views", "views.json", "--renderer", "none"], flags].concat()).unwrap();
        let report: serde_json::Value =
            serde_json::from_slice(&fs::read(folder.join("out/report.json")).unwrap()).unwrap();
        ["camera_draws", "sun_draws", "lamp_draws"].map(|key| report["views"][0][key].as_u64().unwrap())
    };
    assert_eq!(draws(&[]), [1, 0, 0]);
    let shipping = ["--msaa", "4", "--shadows", "--lamps", "2"];
    let (ours, stock) = (draws(&shipping), draws(&[&shipping[..], &["--no-culling"]].concat()));
    assert!((0..3).all(|list| 0 < ours[list] && ours[list] < stock[list]), "{ours:?} beside {stock:?}");
    assert!(level(&folder, &["--msaa", "3"]).unwrap_err().contains("expected 1, 2, 4 or 8"));
}

#[test]
fn batch_mode_reports_and_draws_each_view_whatever_the_encoding() {
    let folder = folder("batch");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{VIEWS}");
    for views in [
        VIEWS.into(),
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(VIEWS, u16::to_le_bytes),
    ] {
        fs::write(folder.join("views.json"), views).unwrap();
        level(
            &folder,
            &[
                "My #2.GLTF",
                "--views",
                "views.json",
                "--out",
                "a/b",
                "--renderer",
                "software",
                "--unlit",
                "--repeat",
                "1",
            ],
        )
        .unwrap();
        let report: serde_json::Value =
            serde_json::from_slice(&fs::read(folder.join("a/b/report.json")).unwrap()).unwrap();
        assert_eq!(report["views"][0]["kept"], serde_json::json!(["wall"]));
        assert_eq!(report["views"][1]["kept"].as_array().unwrap().len(), 2);
        assert_eq!(image::open(folder.join("a/b/001.png")).unwrap().to_rgb8()[(80, 45)].0, [255; 3]);
    }
}

#[test]
fn with_no_level_it_draws_the_keep_and_says_what_was_culled() {
    let folder = folder("keep");
    let printed = level(&folder, &["--out", "here", "--renderer", "software"]).unwrap();
    assert!(printed.contains("behind walls") && printed.contains("keep.png"), "{printed}");
    assert_eq!(image::image_dimensions(folder.join("here/keep.png")).unwrap(), (160, 90));
}

#[test]
fn an_image_that_no_material_uses_is_not_waited_for_but_a_lost_texture_is_named() {
    let folder = folder("images");
    image::RgbImage::new(512, 512).save(folder.join("spare.png")).unwrap();
    let images =
        r#"{"images": [{"uri": "spare.png"}, {"uri": "lost.png"}], "textures": [{"source": 0}, {"source": 1}],"#;
    let unused = fs::read_to_string(folder.join("My #2.GLTF")).unwrap().replacen('{', images, 1);
    let used = unused.replace(r#""doubleSided": true"#, r#""emissiveTexture": {"index": 1}"#);
    let draw = |text: String| {
        fs::write(folder.join("level.gltf"), text).unwrap();
        level(&folder, &["level.gltf", "--out", "out", "--renderer", "software"])
    };
    assert!(draw(unused).unwrap().contains("level.png"));
    assert!(draw(used).unwrap_err().rsplit("error: ").next().unwrap().contains("lost.png"));
}

#[test]
fn bad_input_ends_with_its_name_and_the_cause() {
    let folder = folder("bad");
    let (good, keep) = (
        fs::read_to_string(folder.join("My #2.GLTF")).unwrap(),
        fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/assets/keep.glb")).unwrap(),
    );
    let files: [(&str, Vec<u8>, &str); 6] = [
        ("empty.glb", Vec::new(), "empty"),
        ("cut.glb", keep[..keep.len() / 2].into(), "invalid glTF"),
        ("foreign.glb", b"\x89PNG\r\n\x1a\n and so on".into(), "invalid glTF"),
        (
            "draco.gltf",
            good.replacen('{', r#"{"extensionsRequired": ["KHR_draco_mesh_compression"],"#, 1).into(),
            "KHR_draco_mesh_compression",
        ),
        ("lost.gltf", good.replace("side%20file", "gone").into(), "gone.bin"),
        ("bare.gltf", r#"{"asset": {"version": "2.0"}}"#.into(), "no scene"),
    ];
    let fails = |arguments: &[&str], words: [&str; 2]| {
        let printed = level(&folder, &[&["--renderer", "software"], arguments].concat()).unwrap_err();
        let message = &printed[printed.rfind("error: ").unwrap()..];
        assert!(words.iter().all(|word| message.contains(word)), "{printed}");
    };
    for (name, bytes, cause) in files {
        fs::write(folder.join(name), bytes).unwrap();
        fails(&[name, "--out", "out"], [name, cause]);
    }
    fails(&["missing.glb"], ["missing.glb", "os error 2"]);
    fails(&["My #2.GLTF", "--out", "views.json/inside"], ["views.json/inside", "cannot write"]);
    fails(&["My #2.GLTF", "--views", "cut.glb"], ["cut.glb", "line 1"]);
    fails(&["--method", "magic"], ["magic", "warnock"]);
}
