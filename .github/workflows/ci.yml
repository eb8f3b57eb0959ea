name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  run:
    runs-on: ubuntu-latest
    container: python:3.13  # the script installs Chromium with apt-get, which needs root
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
