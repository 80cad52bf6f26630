-- Transfers into the wallets. They count against nothing, so they are kept apart from payments.
CREATE TABLE incoming (id BLOB PRIMARY KEY, at INTEGER NOT NULL, wallet TEXT NOT NULL, body TEXT NOT NULL);
CREATE INDEX incoming_by_time ON incoming (at, id);

-- Small documents of many kinds. `due_at` is set on those that the daemon must look at by then.
CREATE TABLE records (kind TEXT, id TEXT, due_at INTEGER, body TEXT NOT NULL, UNIQUE (kind, id));
CREATE INDEX records_by_time ON records (kind, due_at) WHERE due_at IS NOT NULL;

-- What sellers answered to paid requests.
CREATE TABLE answers (
    payment BLOB PRIMARY KEY, root TEXT NOT NULL, upto INTEGER NOT NULL, at INTEGER NOT NULL, head TEXT NOT NULL, body BLOB NOT NULL
);
CREATE INDEX answers_by_size ON answers (root, upto);
CREATE INDEX answers_by_time ON answers (at);
