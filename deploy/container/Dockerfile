# The tagward image. From the checkout's root: docker build -f deploy/container/Dockerfile -t tagward .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release --package tagward \
    && strip target/release/tagward \
    && deploy/notices/generate.sh crates/cli > third-party-licences

FROM debian:bookworm-slim
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /nonexistent --shell /usr/sbin/nologin tagward \
    && install -d -o tagward -g tagward -m 0700 /var/lib/tagward
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/tagward /usr/bin/
COPY --from=build /source/LICENSE-MIT /source/LICENSE-APACHE /source/third-party-licences /usr/share/doc/tagward/
COPY deploy/postgres/roles.sql /usr/share/tagward/

# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
# It does not start until it is given [tls], or TAGWARD_ALLOW_CLEARTEXT=true.
ENV TAGWARD_LISTEN=0.0.0.0:8470 TAGWARD_DATA_DIR=/var/lib/tagward
VOLUME /var/lib/tagward
EXPOSE 8470
# Under [tls], set TAGWARD_URL to a name in the certificate, and TAGWARD_CA_FILE.
HEALTHCHECK --interval=10s --timeout=6s --start-period=2m CMD ["tagward", "ready"]
ENTRYPOINT ["tagward"]
CMD ["serve"]
