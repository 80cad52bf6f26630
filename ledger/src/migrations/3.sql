-- Names the commits in the redo log that this file does not have yet. NULL says that the file is whole.
CREATE TABLE redo (one INTEGER PRIMARY KEY CHECK (one = 1), epoch BLOB);
INSERT INTO redo VALUES (1, NULL);
