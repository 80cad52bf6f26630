-- The settings and payments may now name treasuries, keys outside the vault, user operations and limits in
-- dollars. An earlier version would forget those when it saves the settings.
-- Closed payments, settled charges, events and audit entries may now be blobs that SQL cannot read.

-- Indexes over closed payments, for searches and statements. They are filled off the way of a payment.
CREATE VIRTUAL TABLE payment_terms USING fts5(
    terms, content = '', contentless_delete = 1, detail = none, tokenize = 'ascii'
);
CREATE TABLE payment_spans (
    network TEXT, begins INTEGER, seq INTEGER, ends INTEGER, PRIMARY KEY (network, begins, seq)
) WITHOUT ROWID;
CREATE INDEX lasting_spans ON payment_spans (network, ends) WHERE ends IS NOT NULL;
CREATE TABLE unindexed (seq INTEGER PRIMARY KEY);
INSERT INTO unindexed SELECT seq FROM payments INDEXED BY payments_by_stage WHERE stage = 'closed';
CREATE TRIGGER index_new_payment AFTER INSERT ON payments WHEN new.stage = 'closed' BEGIN
    INSERT INTO unindexed VALUES (new.seq) ON CONFLICT DO NOTHING;
END;
CREATE TRIGGER index_changed_payment AFTER UPDATE OF body ON payments WHEN new.stage = 'closed' BEGIN
    INSERT INTO unindexed VALUES (new.seq) ON CONFLICT DO NOTHING;
END;
-- The payments whose work of several steps is open.
CREATE TABLE works (
    id BLOB PRIMARY KEY, wallet TEXT NOT NULL, network TEXT NOT NULL, root TEXT NOT NULL
) WITHOUT ROWID;
