# The replicas' settings. The image sets `listen` and `data_dir`, and docs/install.md makes the secrets.
apiVersion: v1
kind: ConfigMap
metadata:
  name: tagward
data:
  tagward.toml: |
    database_url_file = "/run/tagward/secrets/database-url"

    [tls]
    cert_file = "/run/tagward/tls/tls.crt"
    key_file = "/run/tagward/tls/tls.key"

    [http]
    # A pod is sent requests for a while after its SIGTERM, until every node has heard.
    shutdown_delay = "10s"

    [ldap]
    flavor = "openldap"
    urls = ["ldaps://ldap1.example.test", "ldaps://ldap2.example.test"]
    ca_file = "/run/tagward/secrets/ca.pem"
    bind_dn = "uid=tagward,ou=services,dc=example,dc=test"
    bind_password_file = "/run/tagward/secrets/ldap-password"
    user_base = "ou=people,dc=example,dc=test"
    group_base = "ou=groups,dc=example,dc=test"

    [log]
    format = "json"
