# docs/reference/containers.md says how to build and run this.

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY .cargo .cargo
COPY Cargo.toml Cargo.lock LICENSE ./
COPY fuzz fuzz
COPY tests tests
COPY rmm rmm
RUN cargo build --locked --release --package rmm && install --strip target/release/rmm /rmm
COPY images/licenses images/licenses
RUN python3 images/licenses/collect.py /licenses

FROM debian:bookworm-slim
RUN useradd --uid 10001 --user-group --create-home --home-dir /var/lib/rmm rmm && install --directory --owner rmm --group rmm /data
COPY --from=build /rmm /usr/local/bin/rmm
COPY images/container.toml /etc/rmm/rmm.toml
COPY LICENSE /usr/share/doc/rmm/copyright
COPY --from=build /licenses /usr/share/doc/rmm/licenses
USER 10001:10001
WORKDIR /data
EXPOSE 10923 10921 10900-10915 3260 10427 10427/udp 8923 10621 10621/udp
HEALTHCHECK --interval=5s --timeout=10s --start-period=60s CMD ["rmm", "health"]
ENTRYPOINT ["rmm", "serve", "--config", "/etc/rmm/rmm.toml"]
