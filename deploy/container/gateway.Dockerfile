# The gateway's image. From the checkout's root: docker build -f deploy/container/gateway.Dockerfile -t tagward-gateway .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release --manifest-path crates/gateway/Cargo.toml --target-dir target \
    && strip target/release/tagward-gateway \
    && deploy/notices/generate.sh crates/gateway > third-party-licences

FROM debian:bookworm-slim
RUN useradd --uid 10002 --user-group --no-create-home --home-dir /nonexistent --shell /usr/sbin/nologin tagward-gateway \
    && install -d -o tagward-gateway -g tagward-gateway -m 0700 /var/lib/tagward-gateway
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/tagward-gateway /usr/bin/
COPY --from=build /source/LICENSE-MIT /source/LICENSE-APACHE /source/third-party-licences /usr/share/doc/tagward-gateway/

# A number, so that Kubernetes can tell that it is not root.
USER 10002:10002
# Mount the settings and the secrets in this folder.
ENV TAGWARD_GATEWAY_CONFIG=/etc/tagward-gateway/gateway.toml
# The upstream and the clients trust the certificate in here, so it must outlive the container.
VOLUME /var/lib/tagward-gateway
EXPOSE 4840 9840
# The image has no HTTP client, so Bash asks.
HEALTHCHECK --interval=10s --timeout=6s --start-period=2m \
    CMD ["bash", "-c", "exec 3<>/dev/tcp/127.0.0.1/9840 && printf 'GET /readyz HTTP/1.0\\r\\n\\r\\n' >&3 && head -1 <&3 | grep -q ' 200 '"]
ENTRYPOINT ["tagward-gateway"]
CMD ["--listen", "0.0.0.0:4840", "--metrics", "0.0.0.0:9840"]
