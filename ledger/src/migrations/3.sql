-- Names the commits in the redo log that this file does not have yet. NULL says that the file is whole.
CREATE TABLE redo (one INTEGER PRIMARY KEY CHECK (one = 1), epoch BLOB);
INSERT INTO redo VALUES (1, NULL);

CREATE INDEX open_proposals ON proposals (unixepoch(body ->> '$.approval.expires_at')) WHERE body ->> 'status' = 'pending';

-- Derived from the payments, for reports.
CREATE TABLE daily_sums (
    day INTEGER, heading TEXT, amount BLOB NOT NULL, count INTEGER NOT NULL, PRIMARY KEY (day, heading)
) WITHOUT ROWID;
CREATE TABLE summed (one INTEGER PRIMARY KEY CHECK (one = 1), is_current INTEGER NOT NULL);
INSERT INTO summed VALUES (1, FALSE);
