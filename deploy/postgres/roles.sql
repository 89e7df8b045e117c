-- The rights of the service, and of programs that publish with plain SQL. See docs/database.md.
-- Run it in tagward's database after each `tagward migrate`, as the owner; the first time needs CREATEROLE.
-- Neither role can sign in: CREATE USER tagward_replica PASSWORD '…' IN ROLE tagward_service;

DO $$
BEGIN
    IF to_regrole('tagward_publisher') IS NULL THEN CREATE ROLE tagward_publisher; END IF;
    IF to_regrole('tagward_service') IS NULL THEN CREATE ROLE tagward_service; END IF;
END $$;

REVOKE CREATE ON SCHEMA public FROM PUBLIC;
GRANT USAGE ON SCHEMA public TO tagward_publisher, tagward_service;

GRANT SELECT ON generations, current_generations TO tagward_publisher, tagward_service;
GRANT INSERT (cluster, folded, author, message) ON generations TO tagward_publisher, tagward_service;
GRANT SELECT, INSERT ON namespaces, roles, grants, nodes, tests TO tagward_publisher, tagward_service;
GRANT EXECUTE ON FUNCTION publish_generation TO tagward_publisher, tagward_service;

GRANT INSERT (digest, row_hashes, rows_added, rows_removed) ON generations TO tagward_service;
GRANT SELECT ON schema_version, audit_floor TO tagward_service;
GRANT SELECT, UPDATE ON change_counter TO tagward_service;
GRANT SELECT, INSERT ON changes, audit, audit_batches TO tagward_service;
GRANT SELECT, INSERT, UPDATE ON api_keys, sessions, memberships, replicas, audit_heads TO tagward_service;
GRANT SELECT, DELETE ON unrecorded_publications TO tagward_service;
GRANT SELECT, INSERT, DELETE ON users, password_attempts TO tagward_service;
GRANT SELECT, INSERT, UPDATE, DELETE ON console_sign_ins TO tagward_service;
GRANT EXECUTE ON FUNCTION count_change, prune_generation, prune_sessions, prune_audit TO tagward_service;

-- Whatever its settings say, the service cannot prune audit records younger than this.
UPDATE audit_floor SET days = 30 WHERE days = 0;
