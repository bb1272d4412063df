# From the repository's root: docker build -f deploy/Dockerfile -t dnp3-host .
FROM docker.io/library/rust:1.95-slim-bookworm AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock ./
COPY configs configs
COPY src src
COPY deploy/make-root deploy/
RUN cargo build --release --locked && deploy/make-root target/release/dnp3-host /image

FROM scratch AS runtime
COPY --from=build /image/root /
COPY --from=build --chown=65532:65532 /image/state /var/lib/dnp3-host
USER 65532:65532
ENV PATH=/usr/bin
EXPOSE 20000 9620
ENTRYPOINT ["/usr/bin/dnp3-host"]
CMD ["run", "/etc/dnp3-host/host.yaml"]
