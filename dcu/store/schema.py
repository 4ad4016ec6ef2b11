"""The schema, as the migrations that build it. A released migration never changes; append another."""

APPLICATION_ID = int.from_bytes(b"DCUG")

MIGRATIONS = [
    """
    -- A deleted meter keeps its row, unlisted, so that its device id is never given to another.
    CREATE TABLE meters (
        device_id INTEGER PRIMARY KEY,
        name BLOB NOT NULL UNIQUE,
        listed INTEGER NOT NULL,
        present INTEGER NOT NULL,
        change_seq INTEGER NOT NULL,
        change_time INTEGER NOT NULL,
        medium TEXT NOT NULL,
        location TEXT NOT NULL,
        serial BLOB NOT NULL,
        plc_address INTEGER NOT NULL,
        parent_id INTEGER NOT NULL,
        level INTEGER NOT NULL,
        surveyed INTEGER NOT NULL,
        firmware BLOB NOT NULL,
        conformance INTEGER NOT NULL,
        max_pdu INTEGER NOT NULL,
        image_block_size INTEGER NOT NULL,
        clock_offset INTEGER NOT NULL,
        clock_read_at INTEGER NOT NULL,
        clock_corrected_at INTEGER NOT NULL,
        last_contact INTEGER NOT NULL,
        phase INTEGER NOT NULL,
        unheard INTEGER NOT NULL
    );
    CREATE TABLE g3_members (
        eui BLOB PRIMARY KEY,
        address INTEGER NOT NULL,
        standing TEXT NOT NULL,
        joins INTEGER NOT NULL,
        generation INTEGER NOT NULL
    ) WITHOUT ROWID;
    CREATE TABLE profiles (
        id INTEGER PRIMARY KEY,
        device_id INTEGER NOT NULL,
        obis BLOB NOT NULL,
        state TEXT NOT NULL
    );
    CREATE TABLE layouts (
        id INTEGER PRIMARY KEY,
        period INTEGER NOT NULL,
        columns BLOB NOT NULL,
        scalers BLOB NOT NULL
    );
    CREATE TABLE chunks (
        id INTEGER PRIMARY KEY,
        profile INTEGER NOT NULL,
        first INTEGER NOT NULL,
        last INTEGER NOT NULL,
        count INTEGER NOT NULL,
        rows BLOB NOT NULL
    );
    CREATE UNIQUE INDEX chunks_by_time ON chunks (profile, last);
    CREATE TABLE events (
        seq INTEGER PRIMARY KEY,
        time INTEGER NOT NULL,
        device_id INTEGER NOT NULL,
        reason TEXT NOT NULL,
        status INTEGER NOT NULL,
        data BLOB NOT NULL,
        comment BLOB NOT NULL
    );
    CREATE TABLE named_values (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE associations (
        name BLOB NOT NULL,
        role TEXT NOT NULL,
        state TEXT NOT NULL,
        PRIMARY KEY (name, role)
    ) WITHOUT ROWID;
    CREATE TABLE secrets (
        owner BLOB NOT NULL,
        kind TEXT NOT NULL,
        sealed BLOB NOT NULL,
        PRIMARY KEY (owner, kind)
    ) WITHOUT ROWID;
    -- No frame counter above the reserved one has been sent under the key with this fingerprint.
    CREATE TABLE counters (fingerprint BLOB PRIMARY KEY, reserved INTEGER NOT NULL) WITHOUT ROWID;
    """,
    """
    -- By a time that stays while a chunk grows. From this version on, a chunk may be of the regular form.
    DROP INDEX chunks_by_time;
    CREATE UNIQUE INDEX chunks_by_time ON chunks (profile, first);
    """,
]
