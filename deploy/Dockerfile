# From the root of the checkout: docker build -f deploy/Dockerfile -t trestle:0.1.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo build --profile dist --locked --bin trestle \
    && install -s target/dist/trestle /usr/local/bin/

FROM debian:bookworm-slim
# curl is for operators' own health checks, and the certificates are for webhooks.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10000 -g 10000 -m 0700 /var/lib/trestle
COPY --from=build /usr/local/bin/trestle /usr/local/bin/
USER 10000:10000
ENV TRESTLE_STATE_DIR=/var/lib/trestle
VOLUME /var/lib/trestle
HEALTHCHECK --interval=10s --timeout=3s CMD ["trestle", "health"]
ENTRYPOINT ["trestle"]
CMD ["serve"]
