FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/source/target \
    cargo build --release --locked --bin wirehub \
    && install -s target/release/wirehub /wirehub \
    && mkdir /empty

# The C library and root certificates, and no shell.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /wirehub /usr/local/bin/wirehub
COPY --from=build --chown=65532:65532 /empty /var/lib/wirehub
COPY deploy/wirehub.toml /etc/wirehub/wirehub.toml
COPY LICENSE-APACHE LICENSE-MIT /usr/share/doc/wirehub/
ENV WIREHUB_CONFIG=/etc/wirehub/wirehub.toml \
    WIREHUB_SERVER__LISTEN=0.0.0.0:8080 \
    WIREHUB_SERVER__DATA_DIR=/var/lib/wirehub
USER 65532:65532
VOLUME /var/lib/wirehub
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=6s --start-period=30s CMD ["/usr/local/bin/wirehub", "health"]
ENTRYPOINT ["/usr/local/bin/wirehub"]
CMD ["serve"]
