name: Dependencies

on:
  pull_request:
    paths: ["**/Cargo.toml", Cargo.lock, deny.toml]
  # An advisory can appear while nothing here changes.
  schedule:
    - cron: "17 5 * * 1"

permissions:
  contents: read

jobs:
  audit:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    container: rust:1.95-bookworm
    steps:
      - uses: actions/checkout@v4
      - run: scripts/audit
