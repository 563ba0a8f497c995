//! Runs a test in a process of its own.

use std::process::Command;

/// Runs the calling test again in a process of its own, where no other test allocates.
/// Returns whether this is that process.
pub fn is_alone() -> bool {
    if std::env::var_os("ALONE").is_some() {
        return true;
    }
    let name = std::thread::current().name().unwrap().to_owned();
    let output = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", &name, "--include-ignored"])
        .env("ALONE", "1")
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && text.contains("1 passed"), "{text}");
    false
}
