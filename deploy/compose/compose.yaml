# A whole installation on one machine, to try things on. See docs/install.md.
# Its passwords are public and nothing is encrypted, so it publishes its ports on loopback alone.
name: tagward

x-tagward: &tagward
  build:
    context: ../..
    dockerfile: deploy/container/Dockerfile
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-replica: &replica
  <<: *tagward
  environment:
    TAGWARD_CONFIG: /etc/tagward/tagward.toml
  depends_on:
    roles: {condition: service_completed_successfully}
    openldap: {condition: service_healthy}
  # Above http.shutdown_delay and http.shutdown_timeout together.
  stop_grace_period: 30s
  restart: unless-stopped

services:
  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: tagward_owner
      POSTGRES_PASSWORD: trial
      POSTGRES_DB: tagward
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP, which the image opens only once the database is made.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=tagward_owner, --dbname=tagward]
      interval: 2s
      retries: 60
    restart: unless-stopped

  openldap:
    build: openldap
    restart: unless-stopped

  migrate:
    <<: *tagward
    command: [migrate]
    environment:
      TAGWARD_DATABASE_URL: postgres://tagward_owner:trial@postgres/tagward
    healthcheck: {disable: true}
    depends_on:
      postgres: {condition: service_healthy}

  roles:
    image: postgres:15
    command:
      - psql
      - postgres://tagward_owner:trial@postgres/tagward
      - --set=ON_ERROR_STOP=1
      - --file=/sql/roles.sql
      - --file=/sql/replica-user.sql
    volumes: ["../postgres/roles.sql:/sql/roles.sql:ro", "./replica-user.sql:/sql/replica-user.sql:ro"]
    depends_on:
      migrate: {condition: service_completed_successfully}

  tagward-a:
    <<: *replica
    volumes: ["./tagward.toml:/etc/tagward/tagward.toml:ro", "tagward-a:/var/lib/tagward"]
    # It names the replica's audit chain, which would otherwise be new with each container.
    hostname: tagward-a

  tagward-b:
    <<: *replica
    volumes: ["./tagward.toml:/etc/tagward/tagward.toml:ro", "tagward-b:/var/lib/tagward"]
    hostname: tagward-b

  haproxy:
    image: haproxy:2.8
    volumes: ["./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
    ports: ["127.0.0.1:8470:8470"]
    depends_on:
      tagward-a: {condition: service_healthy}
      tagward-b: {condition: service_healthy}
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v2.53.0
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:11.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: trial
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/tagward.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/tagward.yaml:ro
      - ../grafana:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    restart: unless-stopped

volumes:
  postgres:
  prometheus:
  tagward-a:
  tagward-b:
