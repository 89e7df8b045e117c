-- The additions of postgres/0002_additions.sql, which says why they are as they are.

UPDATE schema_version SET version = 2;

CREATE TABLE unrecorded_publications (
    generation integer PRIMARY KEY,
    cluster text NOT NULL,
    cluster_key text NOT NULL,
    number integer NOT NULL,
    digest text,
    published_at text NOT NULL,
    -- Always NULL: SQLite has no users.
    database_user text,
    author text NOT NULL,
    message text
) STRICT;

CREATE TRIGGER note_publication AFTER UPDATE ON generations WHEN OLD.number IS NULL AND NEW.number IS NOT NULL BEGIN
    INSERT INTO unrecorded_publications VALUES (NEW.id, NEW.cluster, NEW.cluster_key, NEW.number, NEW.digest,
        NEW.published_at, NULL, substr(NEW.author, 1, 256), substr(NEW.message, 1, 4096));
END;

CREATE TRIGGER forget_recorded_publication AFTER UPDATE ON audit_heads WHEN NEW.chain = 'admin' AND NEW.seq > OLD.seq
BEGIN
    DELETE FROM unrecorded_publications WHERE (cluster_key, number, digest) IN (
        SELECT cluster_key, generation, digest FROM audit WHERE chain = NEW.chain AND seq = NEW.seq);
END;
