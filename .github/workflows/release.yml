name: Release files

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    # Making the card's root takes mounts and a user namespace.
    container:
      image: rust:1.95-bookworm
      options: --privileged --init
    steps:
      - uses: actions/checkout@v4
      - run: rustup target add aarch64-unknown-linux-gnu x86_64-pc-windows-gnu
      - run: scripts/release
      - uses: actions/upload-artifact@v4
        with:
          name: rmm
          path: target/release-files/
          if-no-files-found: error

  # The files that are released, on Windows itself.
  windows:
    needs: build
    runs-on: windows-2022
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    steps:
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with:
          name: rmm
          path: files
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: 7z x files/rmm-*-windows-x86_64.zip && cd rmm-*-windows-x86_64 && ./rmm.exe --version
      - run: pip install pytest files/rmm_ch10-*-win_amd64.whl
      - run: pytest -p no:cacheprovider python/tests tests/windows/native
      - run: rustup toolchain install 1.95 --profile minimal --target x86_64-pc-windows-gnu
      - run: >-
          cargo +1.95 test --locked --target x86_64-pc-windows-gnu --workspace --exclude rmm --exclude rmm-fuzz
          --lib --tests --no-fail-fast

  # A tag's files go on its release page, as a draft that a maintainer publishes.
  attach:
    needs: [build, windows]
    if: github.ref_type == 'tag'
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    permissions:
      contents: write
    env:
      GH_TOKEN: ${{ github.token }}
      GH_REPO: ${{ github.repository }}
    steps:
      - uses: actions/download-artifact@v4
        with:
          name: rmm
      - run: sha256sum --check --strict SHA256SUMS
      - run: gh release view "$GITHUB_REF_NAME" || gh release create "$GITHUB_REF_NAME" --draft --verify-tag --notes "See CHANGELOG.md."
      - run: gh release upload "$GITHUB_REF_NAME" -- *
