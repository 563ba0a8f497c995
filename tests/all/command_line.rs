//! Runs the `level` example, which `cargo test` builds, on good and bad files.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

/// A level with an awkward name, which holds a wall with a speck behind it.
const LEVEL: &str = "My #2.GLTF";

/// One view from in front of the wall, and one from behind. The text has a Windows line ending.
const VIEWS: &str = concat!(
    r#"{"fov_y_degrees": 60, "near": 0.1,"#,
    "\r\n",
    r#""views": [{"eye": [0, 0, 5], "target": [0, 0, 0]}, {"eye": [0, 0, -9], "target": [0, 0, 0]}]}"#,
);

/// Makes a new folder with an awkward name. It holds [`LEVEL`], that level's buffer, and [`VIEWS`] as `views.json`.
fn make_folder(test: &str) -> PathBuf {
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
    fs::write(folder.join(LEVEL), gltf).unwrap();
    fs::write(folder.join("views.json"), VIEWS).unwrap();
    folder
}

/// Runs the example in the folder. Returns its standard output if it succeeds, and otherwise its standard error.
fn run_example(folder: &Path, arguments: &[&str]) -> Result<String, String> {
    // This binary is in `deps`, which is beside `examples`.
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

fn read_json(path: &Path) -> serde_json::Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

#[test]
fn the_report_counts_draws_with_and_without_culling() {
    let folder = make_folder("draws");
    // The draws of the first view: for the camera, for the directional light, and for the local lights.
    let draws = |flags: &[&str]| {
        run_example(&folder, &[&[LEVEL, "--views", "views.json", "--renderer", "none"], flags].concat()).unwrap();
        let report = read_json(&folder.join("out/report.json"));
        ["camera_draws", "sun_draws", "lamp_draws"].map(|key| report["views"][0][key].as_u64().unwrap())
    };
    assert_eq!(draws(&[]), [1, 0, 0]);

    let with_shadows = ["--msaa", "4", "--shadows", "--lamps", "2"];
    let ours = draws(&with_shadows);
    let stock = draws(&[&with_shadows[..], &["--no-culling"]].concat());
    assert!((0..3).all(|kind| 0 < ours[kind] && ours[kind] < stock[kind]), "{ours:?} beside {stock:?}");

    assert!(run_example(&folder, &["--msaa", "3"]).unwrap_err().contains("expected 1, 2, 4 or 8"));
}

/// Tools on Windows write UTF-16, and byte order marks.
#[test]
fn batch_mode_reports_and_draws_each_view_whatever_the_encoding() {
    let folder = make_folder("batch");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{VIEWS}");
    let encodings = [
        VIEWS.into(),
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(VIEWS, u16::to_le_bytes),
    ];
    let arguments =
        [LEVEL, "--views", "views.json", "--out", "a/b", "--renderer", "software", "--unlit", "--repeat", "1"];
    for views in encodings {
        fs::write(folder.join("views.json"), views).unwrap();
        run_example(&folder, &arguments).unwrap();

        let report = read_json(&folder.join("a/b/report.json"));
        assert_eq!(report["views"][0]["kept"], serde_json::json!(["wall"]));
        assert_eq!(report["views"][1]["kept"].as_array().unwrap().len(), 2);
        assert_eq!(image::open(folder.join("a/b/001.png")).unwrap().to_rgb8()[(80, 45)].0, [255; 3]);
    }
}

#[test]
fn with_no_level_it_draws_the_keep_and_says_what_was_culled() {
    let folder = make_folder("keep");
    let printed = run_example(&folder, &["--out", "here", "--renderer", "software"]).unwrap();
    assert!(printed.contains("behind walls") && printed.contains("keep.png"), "{printed}");
    assert_eq!(image::image_dimensions(folder.join("here/keep.png")).unwrap(), (160, 90));
}

#[test]
fn an_image_that_no_material_uses_is_not_waited_for_but_a_lost_texture_is_named() {
    let folder = make_folder("images");
    image::RgbImage::new(512, 512).save(folder.join("spare.png")).unwrap();
    let images =
        r#"{"images": [{"uri": "spare.png"}, {"uri": "lost.png"}], "textures": [{"source": 0}, {"source": 1}],"#;
    let unused = fs::read_to_string(folder.join(LEVEL)).unwrap().replacen('{', images, 1);
    let used = unused.replace(r#""doubleSided": true"#, r#""emissiveTexture": {"index": 1}"#);
    let draw = |text: String| {
        fs::write(folder.join("level.gltf"), text).unwrap();
        run_example(&folder, &["level.gltf", "--out", "out", "--renderer", "software"])
    };

    assert!(draw(unused).unwrap().contains("level.png"));
    let printed = draw(used).unwrap_err();
    let last_error = printed.rsplit("error: ").next().unwrap();
    assert!(last_error.contains("lost.png"), "{printed}");
}

#[test]
fn bad_input_ends_with_its_name_and_the_cause() {
    let folder = make_folder("bad");
    let assert_fails = |arguments: &[&str], phrases: [&str; 2]| {
        let printed = run_example(&folder, &[&["--renderer", "software"], arguments].concat()).unwrap_err();
        let last_error = &printed[printed.rfind("error: ").unwrap()..];
        assert!(phrases.iter().all(|phrase| last_error.contains(phrase)), "{printed}");
    };
    let assert_level_fails = |name: &str, contents: &[u8], cause: &str| {
        fs::write(folder.join(name), contents).unwrap();
        assert_fails(&[name, "--out", "out"], [name, cause]);
    };

    let good = fs::read_to_string(folder.join(LEVEL)).unwrap();
    let keep = fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/assets/keep.glb")).unwrap();
    let needs_draco = good.replacen('{', r#"{"extensionsRequired": ["KHR_draco_mesh_compression"],"#, 1);
    assert_level_fails("empty.glb", b"", "empty");
    assert_level_fails("cut.glb", &keep[..keep.len() / 2], "invalid glTF");
    assert_level_fails("foreign.glb", b"\x89PNG\r\n\x1a\n and so on", "invalid glTF");
    assert_level_fails("draco.gltf", needs_draco.as_bytes(), "KHR_draco_mesh_compression");
    assert_level_fails("lost.gltf", good.replace("side%20file", "gone").as_bytes(), "gone.bin");
    assert_level_fails("bare.gltf", br#"{"asset": {"version": "2.0"}}"#, "no scene");

    assert_fails(&["missing.glb"], ["missing.glb", "os error 2"]);
    assert_fails(&[LEVEL, "--out", "views.json/inside"], ["views.json/inside", "cannot write"]);
    assert_fails(&[LEVEL, "--views", "cut.glb"], ["cut.glb", "line 1"]);
    assert_fails(&["--method", "magic"], ["magic", "warnock"]);
}
