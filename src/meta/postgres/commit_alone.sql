-- Commits with far less work than `commit_group`, if no other mount has taken a turn since this one's last.
-- Its rows are as they were before it got the lock, so only the sequence can tell that.
--
-- The parameters: the epoch, the holder, the instance, the mount's last commit, its last turn, whether users see
-- the changes, the commit's number, its attempt, the keys to put, their values, and the keys to delete.
WITH own AS (
    UPDATE {schema}.mounts SET attempted = $8, committed = $7
    WHERE epoch = $1 AND holder = $2 AND {instance} = $3 AND committed = $4 AND attempted < $8 AND (is_changing OR NOT $6)
        AND (current_setting('synchronous_commit') <> 'off' OR set_config('synchronous_commit', 'on', true) = 'on')
        AND CASE WHEN pg_advisory_xact_lock({pool}) IS NOT NULL THEN nextval('{schema}.turns') = $5 + 1 END
    RETURNING epoch
), put AS (
    INSERT INTO {schema}.entries SELECT unnest($9), unnest($10) FROM own
    ON CONFLICT (key) DO UPDATE SET value = excluded.value
){deletions}
INSERT INTO {schema}.changed (keys) SELECT $9 || $11 FROM own
