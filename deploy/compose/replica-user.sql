-- The database user of the replicas. This runs at each start of the stack.
SELECT $$CREATE USER tagward_replica PASSWORD 'trial' IN ROLE tagward_service$$
WHERE to_regrole('tagward_replica') IS NULL \gexec
