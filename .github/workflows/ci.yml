name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-latest
    # The script installs packages as root. The image has the crate's least version of Rust.
    container: rust:1.95-bookworm
    timeout-minutes: 90
    env:
      CARGO_TARGET_DIR: /tmp/target
    steps:
      - uses: actions/checkout@v4
      # A cold build of Bevy is most of the time.
      - uses: actions/cache@v4
        with:
          path: |
            /tmp/target
            /usr/local/cargo/registry
          key: rust-1.95-${{ hashFiles('Cargo.lock', 'Cargo.toml') }}
      - run: .ci/run
