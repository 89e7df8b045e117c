-- Only additions: replicas that were built for version 1 keep working.

UPDATE schema_version SET version = 2;

-- Published generations that have no audit record yet. A replica writes the record and deletes the row, in one
-- transaction. The row is a copy, since the generation may have been pruned by then.
CREATE TABLE unrecorded_publications (
    generation bigint PRIMARY KEY,
    cluster text NOT NULL,
    cluster_key text NOT NULL,
    number bigint NOT NULL,
    digest text,
    published_at timestamptz(3) NOT NULL,
    database_user text,
    author text NOT NULL,
    message text
);

-- The same as in roles.sql, so that publications are recorded before that has run again.
DO $$
BEGIN
    IF to_regrole('tagward_service') IS NOT NULL THEN
        GRANT SELECT, DELETE ON unrecorded_publications TO tagward_service;
    END IF;
END $$;

CREATE FUNCTION note_publication() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = public, pg_temp AS $$
BEGIN
    INSERT INTO unrecorded_publications VALUES (NEW.id, NEW.cluster, NEW.cluster_key, NEW.number, NEW.digest,
        NEW.published_at, session_user, left(NEW.author, 256), left(NEW.message, 4096));
    RETURN NULL;
END $$;
CREATE TRIGGER note_publication AFTER UPDATE ON generations FOR EACH ROW
    WHEN (OLD.number IS NULL AND NEW.number IS NOT NULL) EXECUTE FUNCTION note_publication();

-- An install through a replica of any version adds its own record before it commits, and so leaves no row.
CREATE FUNCTION forget_recorded_publication() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = public, pg_temp AS $$
BEGIN
    DELETE FROM unrecorded_publications WHERE (cluster_key, number, digest) IN (
        SELECT cluster_key, generation, digest FROM audit WHERE chain = NEW.chain AND seq = NEW.seq);
    RETURN NULL;
END $$;
CREATE TRIGGER forget_recorded_publication AFTER UPDATE ON audit_heads FOR EACH ROW
    WHEN (NEW.chain = 'admin' AND NEW.seq > OLD.seq) EXECUTE FUNCTION forget_recorded_publication();

REVOKE ALL ON FUNCTION note_publication, forget_recorded_publication FROM PUBLIC;

-- A password that a replica is checking, or has found wrong. Rows last a minute, so they need not survive a crash.
CREATE UNLOGGED TABLE password_attempts (
    id text PRIMARY KEY,
    account text NOT NULL,
    name_key text NOT NULL,
    at timestamptz(3) NOT NULL,
    wrong boolean NOT NULL
);
CREATE INDEX password_attempts_by_account ON password_attempts (account);

-- The same as in roles.sql, so that the limit is shared before that has run again.
DO $$
BEGIN
    IF to_regrole('tagward_service') IS NOT NULL THEN
        GRANT SELECT, INSERT, DELETE ON password_attempts TO tagward_service;
    END IF;
END $$;
