-- Takes the tables to their second format, in which a read and a commit are each one call.
-- A session keeps a function's plans by itself, so that costs nothing behind a pooler.

-- The mount has given notice that it may change what users see. While no other has, a mount may cache.
ALTER TABLE {schema}.mounts ADD is_changing boolean NOT NULL DEFAULT false;

-- A serializable transaction that began under the first format fails when it comes to its row.
UPDATE {schema}.mounts SET attempted = attempted;
UPDATE {schema}.pool SET format = 2;

-- Rows may carry small files, which are gone within seconds and not worth compressing.
ALTER TABLE {schema}.entries ALTER value SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160);

-- A commit notes all of its keys in one row.
ALTER TABLE {schema}.changed ALTER key DROP NOT NULL, ADD keys bytea[];

-- A page is then cleared of a row's old versions after a few commits, and not only when it is full of them.
ALTER TABLE {schema}.mounts SET (fillfactor = 10);

-- Each commit takes the next number while it holds its locks, and so does a mount that has given notice.
CREATE SEQUENCE {schema}.turns;
-- Rights to the schema and its tables are then enough.
GRANT USAGE ON SEQUENCE {schema}.turns TO PUBLIC;

-- One row. With the mounts' counts of commits it makes a sum that only grows.
CREATE TABLE {schema}.departures (commits bigint NOT NULL);
INSERT INTO {schema}.departures VALUES (0);

CREATE FUNCTION {schema}.count_departure() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE {schema}.departures SET commits = commits + OLD.committed + 1;
    RETURN NULL;
END $$;

CREATE TRIGGER departure AFTER DELETE ON {schema}.mounts FOR EACH ROW EXECUTE FUNCTION {schema}.count_departure();

-- Reads ranges of keys in one state. A limit below zero asks for the last rows, the highest first.
-- `found_rows` has keys and values in turn. A count is below zero if its range may have more.
CREATE FUNCTION {schema}.fetch_ranges(
    starts bytea[], ends bytea[], limits bigint[], max_bytes bigint,
    OUT is_standby boolean, OUT instance text, OUT standings bigint[], OUT departed bigint,
    OUT counts bigint[], OUT found_rows bytea[]
) STABLE LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off SET plan_cache_mode = force_generic_plan
AS $$
DECLARE
    low bytea; high bytea; most bigint; taken bigint; bytes bigint; its_key bytea; its_value bytea;
BEGIN
    is_standby := pg_is_in_recovery();
    instance := {instance};
    SELECT array_agg(number), (SELECT commits FROM {schema}.departures) INTO standings, departed
    FROM (SELECT unnest(ARRAY[epoch, holder, committed, is_changing::integer]) FROM {schema}.mounts) AS flat (number);
    standings := coalesce(standings, '{}');
    counts := '{}';
    found_rows := '{}';
    FOR low, high, most IN SELECT * FROM unnest(starts, ends, limits) LOOP
        taken := 0;
        bytes := 0;
        FOR its_key, its_value IN
            (SELECT key, value FROM {schema}.entries WHERE most > 0 AND key >= low AND key < high ORDER BY key LIMIT abs(most))
            UNION ALL
            (SELECT key, value FROM {schema}.entries WHERE most < 0 AND key >= low AND key < high ORDER BY key DESC LIMIT abs(most))
        LOOP
            found_rows := array_append(found_rows, its_key);
            found_rows := array_append(found_rows, its_value);
            taken := taken + 1;
            bytes := bytes + length(its_value);
            EXIT WHEN bytes >= max_bytes;
        END LOOP;
        counts := array_append(counts, CASE WHEN taken = abs(most) OR bytes >= max_bytes THEN -taken ELSE taken END);
    END LOOP;
END $$;

-- Makes a mount's changes if all that it read for them is still so. The standing is from before them.
--
-- `locks` cover what was read, and what is written where the lowest bit is set. Without any, the whole pool is locked.
-- Each statement then sees every commit that could matter. If there has been none since `version`, and `is_current`,
-- nothing is compared. A row is never empty, so an empty value stands for no row.
CREATE FUNCTION {schema}.commit_group(
    own_epoch bigint, own_holder bigint, known_instance text, previous bigint, version bigint, is_current boolean,
    locks bigint[], read_keys bytea[], read_values bytea[], starts bytea[], ends bytea[], counts bigint[],
    is_seen boolean, commit_number bigint, attempt bigint, put_keys bytea[], put_values bytea[], deleted_keys bytea[],
    OUT is_standby boolean, OUT instance text, OUT standings bigint[], OUT departed bigint, OUT verdict text, OUT turn bigint
) LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off SET plan_cache_mode = force_generic_plan
AS $$
DECLARE
    one_lock bigint; ignored text; own_commit bigint; present_version bigint;
BEGIN
    ignored := CASE cardinality(locks) WHEN 0 THEN pg_advisory_xact_lock({pool})::text
        ELSE pg_advisory_xact_lock_shared({pool})::text END;
    FOREACH one_lock IN ARRAY locks LOOP
        ignored := CASE one_lock & 1 WHEN 1 THEN pg_advisory_xact_lock(one_lock >> 1)::text
            ELSE pg_advisory_xact_lock_shared(one_lock >> 1)::text END;
    END LOOP;
    is_standby := pg_is_in_recovery();
    -- The turn comes before the standing, so a notice that the standing lacks is followed by a later turn.
    turn := CASE WHEN commit_number > 0 AND NOT is_standby THEN nextval('{schema}.turns') ELSE 0 END;
    instance := {instance};
    SELECT array_agg(number), (SELECT commits FROM {schema}.departures) INTO standings, departed
    FROM (SELECT unnest(ARRAY[epoch, holder, committed, is_changing::integer]) FROM {schema}.mounts) AS flat (number);
    standings := coalesce(standings, '{}');
    present_version := departed;
    FOR at IN 1..cardinality(standings) BY 4 LOOP
        IF standings[at] <> own_epoch THEN
            present_version := present_version + standings[at + 2];
        ELSIF standings[at + 1] = own_holder THEN
            own_commit := standings[at + 2];
        END IF;
    END LOOP;

    IF is_standby OR instance <> known_instance OR own_commit IS NULL OR own_commit < previous OR present_version < version THEN
        verdict := 'elsewhere';
        RETURN;
    ELSIF current_setting('transaction_isolation') <> 'read committed' THEN
        verdict := 'isolated';
        RETURN;
    ELSIF NOT is_current OR own_commit <> previous OR present_version <> version THEN
        IF EXISTS (
            SELECT FROM unnest(read_keys, read_values) AS seen (its_key, its_value)
            WHERE its_value <> coalesce((SELECT value FROM {schema}.entries WHERE key = its_key), '')
        ) OR EXISTS (
            SELECT FROM unnest(starts, ends, counts) AS seen (low, high, its_count)
            WHERE its_count <> (SELECT count(*) FROM {schema}.entries WHERE key >= low AND key < high)
        ) THEN
            verdict := 'stale';
            RETURN;
        END IF;
    END IF;

    verdict := 'done';
    IF cardinality(put_keys) + cardinality(deleted_keys) = 0 THEN
        RETURN;
    END IF;
    UPDATE {schema}.mounts SET attempted = attempt, committed = commit_number
    WHERE epoch = own_epoch AND attempted < attempt AND (is_changing OR NOT is_seen);
    IF NOT FOUND THEN
        verdict := 'shut out';
        RETURN;
    END IF;
    IF current_setting('synchronous_commit') = 'off' THEN
        ignored := set_config('synchronous_commit', 'on', true);
    END IF;
    INSERT INTO {schema}.entries SELECT unnest(put_keys), unnest(put_values)
    ON CONFLICT (key) DO UPDATE SET value = excluded.value;
    IF cardinality(deleted_keys) > 0 THEN
        DELETE FROM {schema}.entries WHERE key = ANY (deleted_keys);
    END IF;
    INSERT INTO {schema}.changed (keys) VALUES (put_keys || deleted_keys);
END $$;

-- For a link with a pooler in it, which can keep neither a prepared statement nor settings.
CREATE FUNCTION {schema}.commit_alone(
    bigint, bigint, text, bigint, bigint, boolean, bigint, bigint, bytea[], bytea[], bytea[]
) RETURNS boolean LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off SET plan_cache_mode = force_generic_plan
AS $$
BEGIN
    {commit_alone};
    RETURN FOUND;
END $$;
