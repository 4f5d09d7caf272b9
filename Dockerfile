FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock build.rs ./
COPY proto proto
COPY src src
COPY benches benches
COPY tests/e2e tests/e2e
RUN cargo build --release --locked

FROM debian:bookworm-slim
COPY --from=build /source/target/release/dagstow /usr/local/bin/dagstow
USER 65532:65532
ENTRYPOINT ["dagstow"]
CMD ["serve"]
