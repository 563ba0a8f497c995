//! Runs a test in a process of its own, for tests that depend on the state of the whole process.

use std::process::Command;

/// The variable that is set in the child process.
const IS_ALONE: &str = "SIGHTLINE_TEST_IS_ALONE";

/// Runs `body` in a child process in which only the calling test runs, and fails if it fails there.
pub fn in_own_process(body: impl FnOnce()) {
    in_process_with(&[], body);
}

/// The same, with lavapipe's optimiser turned off. That halves a test that compiles many shaders and draws little.
pub fn with_unoptimised_shaders(body: impl FnOnce()) {
    in_process_with(&[("GALLIVM_PERF", "nopt")], body);
}

fn in_process_with(variables: &[(&str, &str)], body: impl FnOnce()) {
    if std::env::var_os(IS_ALONE).is_some() {
        return body();
    }

    // The test harness names each thread after its test.
    let test_name = std::thread::current().name().unwrap().to_owned();
    let output = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", &test_name, "--include-ignored"])
        .env(IS_ALONE, "1")
        .envs(variables.iter().copied())
        .output()
        .unwrap();

    // A name that matches no test is a success too, so the count is checked.
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && printed.contains("ok. 1 passed"), "{printed}");
}
