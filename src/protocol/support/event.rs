//! The things that roles count. `status` shows them, and the simulator has to reach every one.

macro_rules! events {
    ($($(#[$meta:meta])* $variant:ident $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Event {
            $($(#[$meta])* $variant,)*
        }

        impl Event {
            pub const ALL: &[Event] = &[$(Event::$variant,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Event::$variant => $name,)*
                }
            }
        }
    };
}

events! {
    BatchStarted "batches",
    RequestBatched "requests",
    /// A batch counts as reading or writing every key.
    BatchUnlisted "batches_of_all_keys",
    /// A batch ended within a run of commands.
    RunCut "runs_cut",
    /// A leader's queue was full.
    RequestsDropped "requests_dropped",
    DependenciesWidened "dependency_quorums_widened",
    ProposalsResent "proposals_resent",
    /// A batch had to go into a new vertex.
    BatchRenumbered "batches_renumbered",
    ProposerChanged "proposer_changes",
    /// A leader has learnt from two votes that a vertex is chosen.
    VertexLearned "vertices_learned",
    /// A leader let its vertices finish, and then moved to a faster proposer.
    ProposerLeft "proposers_left",
    /// A dependency node's answer waited for the disk.
    ReservationAwaited "reservations_awaited",
    /// A proposer finished phase 1.
    ColumnTaken "columns_taken",
    Preempted "preemptions",
    /// A proposer left a column alone, as another is at work on it.
    ColumnFoundHeld "columns_found_held",
    /// A proposer settled a column early, as its leader is gone.
    ColumnOrphaned "columns_orphaned",
    /// A proposer asked a slow acceptor too, to see whether it still is.
    AcceptorProbed "acceptors_probed",
    PromisePaged "promise_pages",
    /// Phase 1 found a vote, and proposed its value again.
    ValueRecovered "values_recovered",
    NoopProposed "noops",
    AcceptsWidened "acceptor_quorums_widened",
    /// An acceptor passed a chosen value to the replica beside it.
    ValueForwarded "values_forwarded",
    Collected "collections",
    /// An acceptor kept votes for a replica that is behind.
    CollectionHeld "collections_held",
    /// A leader told a client that the log is nearly full.
    ClientHeldBack "clients_held_back",
    /// A leader dropped commands, as the log was full.
    CommandsRefused "commands_refused",
    /// An acceptor read a page of old votes from its files.
    VotesRead "vote_pages_read",
    /// An acceptor's queue for the disk was full, or below level 2 its log.
    VoteRefused "votes_refused",
    SegmentDropped "segments_dropped",
    /// A replica waited too long for a vertex.
    SettleAsked "recoveries",
    /// A replica ran the least head of a cycle.
    CycleBroken "cycles",
    PageFetched "pages_fetched",
    FetchCollected "fetches_collected",
    /// A peer's checkpoint showed some vertices to be no-ops.
    NoopsSkipped "noops_skipped",
    /// A replica answered a read that is in no log.
    ReadServed "reads",
    /// Reads of one key waited for a write.
    ReadsWaited "read_waits",
    /// Reads of several keys met a write, and rode on a vertex.
    ReadsRode "read_rides",
    /// A replica sent a read to the log.
    ReadRefused "reads_refused",
    QueriesWidened "query_quorums_widened",
    /// The state machine was woken for a deadline.
    Woken "wake_ups",
    /// A leader put a tick ahead of a batch, as a deadline may have been missed.
    TickCarried "ticks_carried",
    /// Reads found a deadline that had been missed, and waited for its tick.
    ReadsAwaitedTick "reads_behind_ticks",
    RepeatAnswered "repeats",
    /// A run began with commands that had run already, and went on with new ones.
    RunResumed "runs_resumed",
    EarlyRequestSkipped "early_requests",
    KeptRepliesDropped "kept_replies_dropped",
    SessionExpired "sessions_expired",
    CheckpointSaved "checkpoints",
    CheckpointFailed "checkpoints_failed",
    /// A replica tried a failed checkpoint again without another barrier.
    CheckpointRetried "checkpoints_retried",
    /// Other replicas confirmed a copied state, whose digests are votes from then on.
    CopyConfirmed "copies_confirmed",
    AlarmRaised "memory_alarms",
    AlarmCleared "memory_alarms_cleared",
    CheckpointInstalled "checkpoints_installed",
    TransferRestarted "transfers_restarted",
    Disputed "digest_disputes",
    Diverged "divergences",
    /// A replica passed the closing barrier of its epoch.
    EpochClosed "epochs_closed",
    /// A vertex came after that barrier.
    LateVertexSkipped "late_vertices",
    /// A request to end the epoch came second, or had no fitting charter.
    CharterRefused "charters_refused",
    /// A replica took its state from the one of the epoch before.
    StateInherited "states_inherited",
    /// These two are for EPaxos.
    FastCommit "fast_commits",
    SlowCommit "slow_commits",
}

pub(crate) type EventCounts = [u64; Event::ALL.len()];
