# A directory with three people of the sample brewery.
FROM debian:bookworm-slim
# Debian drops a version when it mends it, so a pin would soon break the build.
# hadolint ignore=DL3008
RUN echo 'slapd slapd/no_configuration boolean true' > /tmp/answers \
    && debconf-set-selections /tmp/answers \
    && apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends slapd ldap-utils \
    && rm -rf /var/lib/apt/lists /tmp/answers \
    && install -d -o nobody /srv/ldap
WORKDIR /srv/ldap
COPY slapd.conf people.ldif ./
USER 65534
RUN slapadd -f slapd.conf -l people.ldif
HEALTHCHECK --interval=2s --retries=30 CMD ["ldapwhoami", "-x", "-H", "ldap://127.0.0.1:3890"]
# slapd sizes a table by the limit on open files, which an engine may set to a billion.
CMD ["prlimit", "--nofile=1024", "slapd", "-f", "slapd.conf", "-h", "ldap://:3890", "-d", "none"]
