-- The first schema: the tables of postgres/0001_initial.sql, which says why they are as they are.
-- SQLite has no stored functions. Each is a view of the same name here, and an INSERT into the view calls it.

CREATE TABLE schema_version (
    version integer NOT NULL,
    -- The lowest schema version that a binary may have been built for, and still use this database.
    oldest_binary integer NOT NULL
) STRICT;
INSERT INTO schema_version VALUES (1, 1);

CREATE TABLE change_counter (value integer NOT NULL) STRICT;
INSERT INTO change_counter VALUES (0);

CREATE TABLE changes (
    number integer PRIMARY KEY,
    token text NOT NULL DEFAULT (lower(hex(randomblob(16)))),
    at text NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ'))
) STRICT;
INSERT INTO changes (number) VALUES (0);

CREATE VIEW count_change (call) AS SELECT NULL WHERE false;
CREATE TRIGGER count_change INSTEAD OF INSERT ON count_change BEGIN
    UPDATE change_counter SET value = value + 1;
    INSERT INTO changes (number) SELECT value FROM change_counter;
END;

-- Holds a row only while a pruning trigger runs.
CREATE TABLE pruning (active integer NOT NULL) STRICT;

-- Generations

CREATE TABLE generations (
    id integer PRIMARY KEY AUTOINCREMENT,
    cluster text NOT NULL CONSTRAINT cluster_is_a_name
        CHECK (cluster <> '' AND cluster NOT GLOB '*[' || char(1, 45, 31, 127, 45, 159) || ']*'),
    folded text,
    cluster_key text GENERATED ALWAYS AS (coalesce(folded, lower(cluster))) STORED,
    number integer,
    token text,
    author text NOT NULL DEFAULT 'sql',
    message text,
    drafted_at text NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ')),
    published_at text,
    row_count integer,
    rows_added integer,
    rows_removed integer,
    digest text,
    row_hashes blob,
    UNIQUE (cluster_key, number),
    CONSTRAINT folded_is_given_outside_ascii CHECK (CASE WHEN cluster NOT GLOB '*[^ -~]*'
        THEN folded IS NULL OR folded = lower(cluster) ELSE coalesce(folded, '') <> '' END),
    CONSTRAINT published_whole
        CHECK ((number IS NULL) + (token IS NULL) + (published_at IS NULL) + (row_count IS NULL) IN (0, 4))
) STRICT;

CREATE VIEW current_generations AS
SELECT id, cluster, cluster_key, number, token FROM generations
WHERE (cluster_key, number) IN (SELECT cluster_key, max(number) FROM generations GROUP BY cluster_key);

-- OR REPLACE deletes without running a trigger, so every insert and update also looks at the row that it would replace.
CREATE TRIGGER generations_insert BEFORE INSERT ON generations BEGIN
    SELECT RAISE(ABORT, 'a generation begins as a draft: publish_generation gives it its number')
    WHERE NEW.number IS NOT NULL;
    SELECT RAISE(ABORT, 'a published generation cannot be changed') FROM generations WHERE id = NEW.id;
END;
CREATE TRIGGER generations_update BEFORE UPDATE ON generations
WHEN OLD.number IS NOT NULL OR NEW.id <> OLD.id OR NEW.number <= (
    SELECT max(number) FROM generations WHERE cluster_key = coalesce(NEW.folded, lower(NEW.cluster)))
BEGIN
    SELECT RAISE(ABORT, 'a published generation cannot be changed');
END;
CREATE TRIGGER generations_delete BEFORE DELETE ON generations
WHEN OLD.number IS NOT NULL AND NOT EXISTS (SELECT 1 FROM pruning) BEGIN
    SELECT RAISE(ABORT, 'a published generation cannot be changed');
END;

CREATE TABLE namespaces (
    id integer PRIMARY KEY,
    generation integer NOT NULL,
    name text NOT NULL,
    kind text NOT NULL,
    case_sensitive integer NOT NULL DEFAULT false,
    browse_ancestors integer NOT NULL DEFAULT true,
    declared_only integer NOT NULL DEFAULT false
) STRICT;
CREATE INDEX namespaces_by_generation ON namespaces (generation);
CREATE TRIGGER namespaces_insert BEFORE INSERT ON namespaces BEGIN
    SELECT RAISE(ABORT, 'there is no such draft') WHERE NOT EXISTS (SELECT 1 FROM generations WHERE id = NEW.generation);
    SELECT RAISE(ABORT, 'a published generation cannot be changed') FROM generations
    WHERE id = NEW.generation AND (number IS NOT NULL OR EXISTS (SELECT 1 FROM namespaces WHERE id = NEW.id));
END;
CREATE TRIGGER namespaces_update BEFORE UPDATE ON namespaces
WHEN NEW.id <> OLD.id OR NEW.generation <> OLD.generation
    OR (SELECT number FROM generations WHERE id = OLD.generation) IS NOT NULL
BEGIN
    SELECT RAISE(ABORT, 'a published generation cannot be changed');
END;
CREATE TRIGGER namespaces_delete BEFORE DELETE ON namespaces BEGIN
    SELECT RAISE(ABORT, 'a published generation cannot be changed') FROM generations
    WHERE id = OLD.generation AND number IS NOT NULL;
END;

CREATE TABLE roles (
    id integer PRIMARY KEY,
    generation integer NOT NULL,
    name text NOT NULL,
    members text,
    applications text,
    exclude_applications text,
    endpoints text,
    exclude_endpoints text,
    zones text,
    levels text
) STRICT;
CREATE INDEX roles_by_generation ON roles (generation);
CREATE TRIGGER roles_insert BEFORE INSERT ON roles BEGIN
    SELECT RAISE(ABORT, 'there is no such draft') WHERE NOT EXISTS (SELECT 1 FROM generations WHERE id = NEW.generation);
    SELECT RAISE(ABORT, 'a published generation cannot be changed') FROM generations
    WHERE id = NEW.generation AND (number IS NOT NULL OR EXISTS (SELECT 1 FROM roles WHERE id = NEW.id));
END;
CREATE TRIGGER roles_update BEFORE UPDATE ON roles
WHEN NEW.id <> OLD.id OR NEW.generation <> OLD.generation
    OR (SELECT number FROM generations WHERE id = OLD.generation) IS NOT NULL
BEGIN
    SELECT RAISE(ABORT, 'a published generation cannot be changed');
END;
CREATE TRIGGER roles_delete BEFORE DELETE ON roles BEGIN
    SELECT RAISE(ABORT, 'a published generation cannot be changed') FROM generations
    WHERE id = OLD.generation AND number IS NOT NULL;
END;

CREATE TABLE grants (
    id integer PRIMARY KEY,
    generation integer NOT NULL,
    subject text,
    path text,
    security_group text,
    allow text,
    deny text,
    preset text
) STRICT;
CREATE INDEX grants_by_generation ON grants (generation);
CREATE TRIGGER grants_insert BEFORE INSERT ON grants BEGIN
    SELECT RAISE(ABORT, 'there is no such draft') WHERE NOT EXISTS (SELECT 1 FROM generations WHERE id = NEW.generation);
    SELECT RAISE(ABORT, 'a published generation cannot be changed') FROM generations
    WHERE id = NEW.generation AND (number IS NOT NULL OR EXISTS (SELECT 1 FROM grants WHERE id = NEW.id));
END;
CREATE TRIGGER grants_update BEFORE UPDATE ON grants
WHEN NEW.id <> OLD.id OR NEW.generation <> OLD.generation
    OR (SELECT number FROM generations WHERE id = OLD.generation) IS NOT NULL
BEGIN
    SELECT RAISE(ABORT, 'a published generation cannot be changed');
END;
CREATE TRIGGER grants_delete BEFORE DELETE ON grants BEGIN
    SELECT RAISE(ABORT, 'a published generation cannot be changed') FROM generations
    WHERE id = OLD.generation AND number IS NOT NULL;
END;

CREATE TABLE nodes (
    id integer PRIMARY KEY,
    generation integer NOT NULL,
    path text NOT NULL,
    node_id text,
    inherit text NOT NULL DEFAULT 'parent',
    classification text,
    security_group text,
    restrictions text,
    require text
) STRICT;
CREATE INDEX nodes_by_generation ON nodes (generation);
CREATE TRIGGER nodes_insert BEFORE INSERT ON nodes BEGIN
    SELECT RAISE(ABORT, 'there is no such draft') WHERE NOT EXISTS (SELECT 1 FROM generations WHERE id = NEW.generation);
    SELECT RAISE(ABORT, 'a published generation cannot be changed') FROM generations
    WHERE id = NEW.generation AND (number IS NOT NULL OR EXISTS (SELECT 1 FROM nodes WHERE id = NEW.id));
END;
CREATE TRIGGER nodes_update BEFORE UPDATE ON nodes
WHEN NEW.id <> OLD.id OR NEW.generation <> OLD.generation
    OR (SELECT number FROM generations WHERE id = OLD.generation) IS NOT NULL
BEGIN
    SELECT RAISE(ABORT, 'a published generation cannot be changed');
END;
CREATE TRIGGER nodes_delete BEFORE DELETE ON nodes BEGIN
    SELECT RAISE(ABORT, 'a published generation cannot be changed') FROM generations
    WHERE id = OLD.generation AND number IS NOT NULL;
END;

CREATE TABLE tests (
    id integer PRIMARY KEY,
    generation integer NOT NULL,
    name text,
    user_name text,
    user_groups text,
    channel text,
    operation text NOT NULL,
    scope text NOT NULL,
    with_scope text,
    expect text NOT NULL,
    reason text
) STRICT;
CREATE INDEX tests_by_generation ON tests (generation);
CREATE TRIGGER tests_insert BEFORE INSERT ON tests BEGIN
    SELECT RAISE(ABORT, 'there is no such draft') WHERE NOT EXISTS (SELECT 1 FROM generations WHERE id = NEW.generation);
    SELECT RAISE(ABORT, 'a published generation cannot be changed') FROM generations
    WHERE id = NEW.generation AND (number IS NOT NULL OR EXISTS (SELECT 1 FROM tests WHERE id = NEW.id));
END;
CREATE TRIGGER tests_update BEFORE UPDATE ON tests
WHEN NEW.id <> OLD.id OR NEW.generation <> OLD.generation
    OR (SELECT number FROM generations WHERE id = OLD.generation) IS NOT NULL
BEGIN
    SELECT RAISE(ABORT, 'a published generation cannot be changed');
END;
CREATE TRIGGER tests_delete BEFORE DELETE ON tests BEGIN
    SELECT RAISE(ABORT, 'a published generation cannot be changed') FROM generations
    WHERE id = OLD.generation AND number IS NOT NULL;
END;

CREATE TRIGGER delete_rows AFTER DELETE ON generations BEGIN
    DELETE FROM namespaces WHERE generation = OLD.id;
    DELETE FROM roles WHERE generation = OLD.id;
    DELETE FROM grants WHERE generation = OLD.id;
    DELETE FROM nodes WHERE generation = OLD.id;
    DELETE FROM tests WHERE generation = OLD.id;
END;

CREATE VIEW publish_generation (draft) AS SELECT NULL WHERE false;
CREATE TRIGGER publish_generation INSTEAD OF INSERT ON publish_generation BEGIN
    SELECT RAISE(ABORT, 'there is no such draft')
    WHERE NOT EXISTS (SELECT 1 FROM generations WHERE id = NEW.draft AND number IS NULL);
    INSERT INTO count_change VALUES (NULL);
    UPDATE generations
    SET number = (SELECT coalesce(max(number), 0) + 1 FROM generations AS other
            WHERE other.cluster_key = generations.cluster_key),
        token = lower(hex(randomblob(16))), published_at = strftime('%Y-%m-%dT%H:%M:%fZ'),
        row_count = (SELECT count(*) FROM namespaces WHERE generation = NEW.draft)
            + (SELECT count(*) FROM roles WHERE generation = NEW.draft)
            + (SELECT count(*) FROM grants WHERE generation = NEW.draft)
            + (SELECT count(*) FROM nodes WHERE generation = NEW.draft)
            + (SELECT count(*) FROM tests WHERE generation = NEW.draft)
    WHERE id = NEW.draft;
END;

CREATE VIEW prune_generation (target) AS SELECT NULL WHERE false;
CREATE TRIGGER prune_generation INSTEAD OF INSERT ON prune_generation BEGIN
    INSERT INTO pruning VALUES (true);
    DELETE FROM generations WHERE id = NEW.target AND id NOT IN (SELECT id FROM current_generations);
    DELETE FROM pruning;
END;

-- Keys, users, sessions and replicas

CREATE TABLE api_keys (
    hash text PRIMARY KEY,
    name text NOT NULL,
    name_key text NOT NULL,
    role text NOT NULL CHECK (role IN ('admin', 'gateway')),
    clusters text NOT NULL,
    assert_identity integer NOT NULL,
    mirror integer NOT NULL,
    created_at text NOT NULL,
    expires_at text,
    replaced_at text,
    revoked_at text
) STRICT;

CREATE TABLE users (
    id text PRIMARY KEY,
    name text NOT NULL,
    name_key text NOT NULL UNIQUE,
    password_hash text NOT NULL,
    user_groups text NOT NULL,
    created_at text NOT NULL
) STRICT;

CREATE TABLE memberships (
    account text PRIMARY KEY,
    version integer NOT NULL,
    user_key text NOT NULL,
    identity text NOT NULL,
    disabled integer NOT NULL,
    resolved text NOT NULL,
    resolved_at text NOT NULL,
    change integer NOT NULL
) STRICT;
CREATE INDEX memberships_by_change ON memberships (change);

CREATE TABLE sessions (
    token text PRIMARY KEY,
    key_name text NOT NULL,
    name_key text NOT NULL,
    id text NOT NULL,
    cluster text NOT NULL,
    cluster_key text NOT NULL,
    account text,
    channel text NOT NULL,
    opened_at text NOT NULL,
    seen_at text NOT NULL,
    closed_at text,
    change integer
) STRICT;
CREATE INDEX sessions_by_id ON sessions (name_key, id);
CREATE INDEX sessions_by_change ON sessions (change) WHERE change IS NOT NULL;

CREATE TABLE console_sign_ins (
    cookie_hash text PRIMARY KEY,
    holder text NOT NULL,
    opened_at text NOT NULL,
    seen_at text NOT NULL,
    confirmed_at text NOT NULL
) STRICT;

CREATE TABLE replicas (
    id text PRIMARY KEY,
    version text NOT NULL,
    status text NOT NULL,
    seen_at text NOT NULL
) STRICT;

CREATE VIEW prune_sessions (cutoff) AS SELECT NULL WHERE false;
CREATE TRIGGER prune_sessions INSTEAD OF INSERT ON prune_sessions BEGIN
    DELETE FROM changes WHERE number < (SELECT max(number) FROM changes WHERE at < NEW.cutoff);
    DELETE FROM sessions WHERE closed_at < NEW.cutoff AND change <= (SELECT min(number) FROM changes);
    DELETE FROM memberships WHERE resolved_at < NEW.cutoff AND change <= (SELECT min(number) FROM changes)
        AND account NOT IN (SELECT account FROM sessions WHERE account IS NOT NULL);
    DELETE FROM replicas WHERE seen_at < NEW.cutoff;
END;

-- Audit

CREATE TABLE audit (
    chain text NOT NULL,
    seq integer NOT NULL,
    at text NOT NULL,
    kind text NOT NULL,
    cluster text,
    key_name text,
    session text,
    user_name text,
    operation text,
    scope text,
    with_scope text,
    verdict text,
    reason text,
    generation integer,
    digest text,
    membership integer,
    signer text,
    signer_comment text,
    verifier text,
    verifier_comment text,
    count integer NOT NULL,
    scopes text,
    detail text,
    cluster_key text,
    user_keys text,
    scope_keys text,
    hash text NOT NULL,
    PRIMARY KEY (chain, seq)
) STRICT, WITHOUT ROWID;
CREATE INDEX audit_by_time ON audit (at);
CREATE INDEX audit_checkpoints ON audit (chain) WHERE kind = 'checkpoint';

CREATE TABLE audit_heads (chain text PRIMARY KEY, seq integer NOT NULL, hash text NOT NULL) STRICT;

CREATE TABLE audit_batches (id text PRIMARY KEY, at text NOT NULL) STRICT;

CREATE TABLE audit_floor (days integer NOT NULL) STRICT;
INSERT INTO audit_floor VALUES (0);

CREATE TRIGGER audit_insert BEFORE INSERT ON audit BEGIN
    SELECT RAISE(ABORT, 'the audit trail is append-only') FROM audit WHERE chain = NEW.chain AND seq = NEW.seq;
END;
CREATE TRIGGER audit_update BEFORE UPDATE ON audit BEGIN
    SELECT RAISE(ABORT, 'the audit trail is append-only');
END;
CREATE TRIGGER audit_delete BEFORE DELETE ON audit WHEN NOT EXISTS (SELECT 1 FROM pruning) BEGIN
    SELECT RAISE(ABORT, 'the audit trail is append-only');
END;

CREATE VIEW prune_audit (target, through) AS SELECT NULL, NULL WHERE false;
CREATE TRIGGER prune_audit INSTEAD OF INSERT ON prune_audit BEGIN
    SELECT RAISE(ABORT, 'audit records are pruned only behind a checkpoint') WHERE NOT EXISTS (
        SELECT 1 FROM audit WHERE chain = NEW.target AND kind = 'checkpoint' AND seq > NEW.through AND detail = (
            SELECT 'pruned through ' || seq || ' ' || hash FROM audit WHERE chain = NEW.target AND seq = NEW.through));
    SELECT RAISE(ABORT, 'audit records younger than audit_floor cannot be pruned') FROM audit, audit_floor
    WHERE chain = NEW.target AND seq <= NEW.through AND at > strftime('%Y-%m-%dT%H:%M:%fZ', 'now', -days || ' days');
    INSERT INTO pruning VALUES (true);
    DELETE FROM audit WHERE chain = NEW.target AND seq <= NEW.through;
    DELETE FROM pruning;
    DELETE FROM audit_batches WHERE at < (SELECT strftime('%Y-%m-%dT%H:%M:%fZ', min(at), '-30 days') FROM audit);
END;
