-- The first schema. docs/database.md describes each table.

CREATE TABLE schema_version (
    version bigint NOT NULL,
    -- The lowest schema version that a binary may have been built for, and still use this database.
    oldest_binary bigint NOT NULL
);
INSERT INTO schema_version VALUES (1, 1);

-- One row. Writers lock it, so changes are numbered in the order in which they commit.
CREATE TABLE change_counter (value bigint NOT NULL);
INSERT INTO change_counter VALUES (0);

-- The tokens tell one history from another, after a restore has used a number again.
CREATE TABLE changes (
    number bigint PRIMARY KEY,
    token text NOT NULL DEFAULT gen_random_uuid(),
    at timestamptz(3) NOT NULL DEFAULT clock_timestamp()
);
INSERT INTO changes (number) VALUES (0);

CREATE FUNCTION count_change() RETURNS bigint LANGUAGE sql SET search_path = public, pg_temp AS $$
    SELECT pg_notify('tagward', '');
    WITH counted AS (UPDATE change_counter SET value = value + 1 RETURNING value)
    INSERT INTO changes (number) SELECT value FROM counted RETURNING number
$$;

CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION '%', TG_ARGV[0];
END $$;

-- Generations

CREATE TABLE generations (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    cluster text NOT NULL CONSTRAINT cluster_is_a_name CHECK (cluster ~ '^[^\u0001-\u001f\u007f-\u009f]+$'),
    -- SQL cannot fold a name outside ASCII as tagward does, so the publisher gives that form.
    folded text,
    cluster_key text GENERATED ALWAYS AS (coalesce(folded, lower(cluster COLLATE "C"))) STORED,
    -- NULL in a draft.
    number bigint,
    token text,
    author text NOT NULL DEFAULT session_user,
    message text,
    drafted_at timestamptz(3) NOT NULL DEFAULT clock_timestamp(),
    published_at timestamptz(3),
    row_count bigint,
    rows_added bigint,
    rows_removed bigint,
    digest text,
    -- Eight bytes for each row, from which the next install counts what it adds and removes.
    row_hashes bytea,
    UNIQUE (cluster_key, number),
    CONSTRAINT folded_is_given_outside_ascii CHECK (CASE WHEN cluster ~ '^[ -~]*$'
        THEN folded IS NULL OR folded = lower(cluster COLLATE "C") ELSE coalesce(folded, '') <> '' END),
    CONSTRAINT published_whole CHECK (num_nulls(number, token, published_at, row_count) IN (0, 4))
);
ALTER TABLE generations ALTER row_hashes SET STORAGE EXTERNAL;

CREATE TABLE namespaces (
    id bigint GENERATED ALWAYS AS IDENTITY,
    generation bigint NOT NULL,
    name text NOT NULL,
    kind text NOT NULL,
    case_sensitive boolean NOT NULL DEFAULT false,
    browse_ancestors boolean NOT NULL DEFAULT true,
    declared_only boolean NOT NULL DEFAULT false,
    PRIMARY KEY (generation, id)
);

CREATE TABLE roles (
    id bigint GENERATED ALWAYS AS IDENTITY,
    generation bigint NOT NULL,
    name text NOT NULL,
    members text,
    applications text,
    exclude_applications text,
    endpoints text,
    exclude_endpoints text,
    zones text,
    levels text,
    PRIMARY KEY (generation, id)
);

CREATE TABLE grants (
    id bigint GENERATED ALWAYS AS IDENTITY (CACHE 100),
    generation bigint NOT NULL,
    subject text,
    path text,
    security_group text,
    allow text,
    deny text,
    preset text,
    PRIMARY KEY (generation, id)
);

CREATE TABLE nodes (
    id bigint GENERATED ALWAYS AS IDENTITY (CACHE 100),
    generation bigint NOT NULL,
    path text NOT NULL,
    node_id text,
    inherit text NOT NULL DEFAULT 'parent',
    classification text,
    security_group text,
    restrictions text,
    require text,
    PRIMARY KEY (generation, id)
);

CREATE TABLE tests (
    id bigint GENERATED ALWAYS AS IDENTITY,
    generation bigint NOT NULL,
    name text,
    user_name text,
    user_groups text,
    channel text,
    operation text NOT NULL,
    scope text NOT NULL,
    with_scope text,
    expect text NOT NULL,
    reason text,
    PRIMARY KEY (generation, id)
);

-- Runs once for each statement, not for each row, which keeps COPY quick. Its share lock orders it with a publish:
-- either the publish waits for these rows, or this waits for the publish and then refuses.
CREATE FUNCTION guard_rows() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = public, pg_temp AS $$
DECLARE
    target bigint;
    published bigint;
BEGIN
    FOR target IN SELECT DISTINCT generation FROM touched LOOP
        SELECT number INTO published FROM generations WHERE id = target FOR SHARE;
        IF published IS NOT NULL THEN
            RAISE EXCEPTION 'a published generation cannot be changed';
        ELSIF NOT FOUND AND (TG_OP <> 'DELETE' OR pg_trigger_depth() = 1) THEN
            RAISE EXCEPTION 'there is no such draft';
        END IF;
    END LOOP;
    RETURN NULL;
END $$;

DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY['namespaces', 'roles', 'grants', 'nodes', 'tests'] LOOP
        EXECUTE format($triggers$
            CREATE TRIGGER guard_insert AFTER INSERT ON %1$I REFERENCING NEW TABLE AS touched
                EXECUTE FUNCTION guard_rows();
            CREATE TRIGGER guard_update_from AFTER UPDATE ON %1$I REFERENCING OLD TABLE AS touched
                EXECUTE FUNCTION guard_rows();
            CREATE TRIGGER guard_update_to AFTER UPDATE ON %1$I REFERENCING NEW TABLE AS touched
                EXECUTE FUNCTION guard_rows();
            CREATE TRIGGER guard_delete AFTER DELETE ON %1$I REFERENCING OLD TABLE AS touched
                EXECUTE FUNCTION guard_rows();
            CREATE TRIGGER guard_truncate BEFORE TRUNCATE ON %1$I
                EXECUTE FUNCTION refuse('a published generation cannot be changed');
        $triggers$, name);
    END LOOP;
END $$;

CREATE FUNCTION delete_rows() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = public, pg_temp AS $$
BEGIN
    DELETE FROM namespaces WHERE generation = OLD.id;
    DELETE FROM roles WHERE generation = OLD.id;
    DELETE FROM grants WHERE generation = OLD.id;
    DELETE FROM nodes WHERE generation = OLD.id;
    DELETE FROM tests WHERE generation = OLD.id;
    RETURN NULL;
END $$;

CREATE TRIGGER guard_insert BEFORE INSERT ON generations FOR EACH ROW WHEN (NEW.number IS NOT NULL)
    EXECUTE FUNCTION refuse('a generation begins as a draft: publish_generation gives it its number');
CREATE TRIGGER guard_update BEFORE UPDATE ON generations FOR EACH ROW WHEN (OLD.number IS NOT NULL)
    EXECUTE FUNCTION refuse('a published generation cannot be changed');
CREATE TRIGGER guard_delete BEFORE DELETE ON generations FOR EACH ROW
    WHEN (OLD.number IS NOT NULL AND current_setting('tagward.pruning', true) IS DISTINCT FROM 'on')
    EXECUTE FUNCTION refuse('a published generation cannot be changed');
CREATE TRIGGER guard_truncate BEFORE TRUNCATE ON generations
    EXECUTE FUNCTION refuse('a published generation cannot be changed');
CREATE TRIGGER delete_rows AFTER DELETE ON generations FOR EACH ROW EXECUTE FUNCTION delete_rows();

CREATE FUNCTION publish_generation(draft bigint) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = public, pg_temp AS $$
DECLARE
    counted bigint;
    given bigint;
BEGIN
    PERFORM FROM generations WHERE id = draft AND number IS NULL FOR UPDATE;
    IF NOT FOUND THEN
        RAISE EXCEPTION 'there is no such draft';
    END IF;
    counted := (SELECT count(*) FROM namespaces WHERE generation = draft)
        + (SELECT count(*) FROM roles WHERE generation = draft)
        + (SELECT count(*) FROM grants WHERE generation = draft)
        + (SELECT count(*) FROM nodes WHERE generation = draft)
        + (SELECT count(*) FROM tests WHERE generation = draft);
    -- From here to the commit, publishers go one at a time.
    PERFORM count_change();
    UPDATE generations AS this
    SET number = (SELECT coalesce(max(number), 0) + 1 FROM generations WHERE cluster_key = this.cluster_key),
        token = gen_random_uuid(), published_at = clock_timestamp(), row_count = counted
    WHERE id = draft RETURNING number INTO given;
    RETURN given;
END $$;

CREATE VIEW current_generations AS
SELECT id, cluster, cluster_key, number, token FROM generations
WHERE (cluster_key, number) IN (SELECT cluster_key, max(number) FROM generations GROUP BY cluster_key);

CREATE FUNCTION prune_generation(target bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = public, pg_temp AS $$
BEGIN
    -- The lock comes first, in case this is a draft that is being published just now.
    PERFORM FROM generations WHERE id = target FOR UPDATE;
    PERFORM set_config('tagward.pruning', 'on', true);
    DELETE FROM generations WHERE id = target AND id NOT IN (SELECT id FROM current_generations);
    PERFORM set_config('tagward.pruning', '', true);
END $$;

-- Keys, users, sessions and replicas

CREATE TABLE api_keys (
    hash text PRIMARY KEY,
    name text NOT NULL,
    name_key text NOT NULL,
    role text NOT NULL CHECK (role IN ('admin', 'gateway')),
    clusters text NOT NULL,
    assert_identity boolean NOT NULL,
    mirror boolean NOT NULL,
    created_at timestamptz(3) NOT NULL,
    expires_at timestamptz(3),
    replaced_at timestamptz(3),
    revoked_at timestamptz(3)
);

CREATE TABLE users (
    id text PRIMARY KEY,
    name text NOT NULL,
    name_key text NOT NULL UNIQUE,
    password_hash text NOT NULL,
    user_groups text NOT NULL,
    created_at timestamptz(3) NOT NULL
);

CREATE TABLE memberships (
    account text PRIMARY KEY,
    version bigint NOT NULL,
    user_key text NOT NULL,
    identity text NOT NULL,
    disabled boolean NOT NULL,
    resolved text NOT NULL,
    resolved_at timestamptz(3) NOT NULL,
    change bigint NOT NULL
);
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
    opened_at timestamptz(3) NOT NULL,
    seen_at timestamptz(3) NOT NULL,
    closed_at timestamptz(3),
    change bigint
);
CREATE INDEX sessions_by_id ON sessions (name_key, id);
CREATE INDEX sessions_by_change ON sessions (change) WHERE change IS NOT NULL;

CREATE TABLE console_sign_ins (
    cookie_hash text PRIMARY KEY,
    holder text NOT NULL,
    opened_at timestamptz(3) NOT NULL,
    seen_at timestamptz(3) NOT NULL,
    confirmed_at timestamptz(3) NOT NULL
);

CREATE TABLE replicas (
    id text PRIMARY KEY,
    version text NOT NULL,
    status text NOT NULL,
    seen_at timestamptz(3) NOT NULL
);

CREATE FUNCTION prune_sessions(before timestamptz) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = public, pg_temp AS $$
    SELECT FROM change_counter FOR UPDATE;
    -- A replica whose cursor is older than a deleted row must find its cursor gone too.
    DELETE FROM changes WHERE number < (SELECT max(number) FROM changes WHERE at < before);
    DELETE FROM sessions WHERE closed_at < before AND change <= (SELECT min(number) FROM changes);
    DELETE FROM memberships WHERE resolved_at < before AND change <= (SELECT min(number) FROM changes)
        AND NOT EXISTS (SELECT FROM sessions WHERE account = memberships.account);
    DELETE FROM replicas WHERE seen_at < before;
$$;

-- Audit

CREATE TABLE audit (
    chain text COLLATE "C" NOT NULL,
    seq bigint NOT NULL,
    at timestamptz(3) NOT NULL,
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
    generation bigint,
    digest text,
    membership bigint,
    signer text,
    signer_comment text,
    verifier text,
    verifier_comment text,
    count bigint NOT NULL,
    scopes text,
    detail text,
    cluster_key text,
    user_keys text,
    scope_keys text,
    hash text NOT NULL,
    PRIMARY KEY (chain, seq)
);
CREATE INDEX audit_by_time ON audit (at);
CREATE INDEX audit_checkpoints ON audit (chain) WHERE kind = 'checkpoint';

CREATE TABLE audit_heads (chain text COLLATE "C" PRIMARY KEY, seq bigint NOT NULL, hash text NOT NULL);

-- Receipts, so that a batch which is sent again adds nothing.
CREATE TABLE audit_batches (id text PRIMARY KEY, at timestamptz(3) NOT NULL);

-- One row, which only the owner can change: whatever the service asks, younger records stay.
CREATE TABLE audit_floor (days bigint NOT NULL);
INSERT INTO audit_floor VALUES (0);

CREATE TRIGGER guard_change BEFORE UPDATE OR TRUNCATE ON audit
    EXECUTE FUNCTION refuse('the audit trail is append-only');
CREATE TRIGGER guard_delete BEFORE DELETE ON audit
    WHEN (current_setting('tagward.pruning', true) IS DISTINCT FROM 'on')
    EXECUTE FUNCTION refuse('the audit trail is append-only');

CREATE FUNCTION prune_audit(target text, through bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = public, pg_temp AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM audit WHERE chain = target AND kind = 'checkpoint' AND seq > through AND detail = (
        SELECT 'pruned through ' || seq || ' ' || hash FROM audit WHERE chain = target AND seq = through))
    THEN
        RAISE EXCEPTION 'audit records are pruned only behind a checkpoint';
    END IF;
    IF EXISTS (SELECT FROM audit, audit_floor
        WHERE chain = target AND seq <= through AND at > clock_timestamp() - days * interval '24 hours')
    THEN
        RAISE EXCEPTION 'audit records younger than audit_floor cannot be pruned';
    END IF;
    PERFORM set_config('tagward.pruning', 'on', true);
    DELETE FROM audit WHERE chain = target AND seq <= through;
    PERFORM set_config('tagward.pruning', '', true);
    -- A spool may be replayed long after it was written, so receipts outlive the oldest record.
    DELETE FROM audit_batches WHERE at < (SELECT min(at) FROM audit) - interval '30 days';
END $$;

REVOKE ALL ON FUNCTION count_change, guard_rows, delete_rows, publish_generation, prune_generation, prune_sessions,
    prune_audit FROM PUBLIC;
