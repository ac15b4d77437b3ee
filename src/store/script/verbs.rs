//! Every Redis command: its name, arity, keys and access. The port's parser, the footprint and `COMMAND`
//! all read this table. A verb's number is stored in logs, so new ones go at the end.

use crate::store::number::integer;

pub(crate) struct Spec {
    pub verb: Verb,
    /// As Redis names it.
    pub name: &'static str,
    /// As Redis counts it: the words with the name, or minus the least. 0 if no client may send it.
    pub arity: i32,
    pub family: Family,
    pub keys: Keys,
    flags: u16,
}

/// Who runs a command. The port answers its own without the store.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Family {
    Strings,
    Bits,
    Keyspace,
    Expiry,
    Hashes,
    Lists,
    Sets,
    Sorted,
    Ranges,
    Algebra,
    Streams,
    Sort,
    /// Those that concern more than one database, or none.
    Store,
    Lua,
    Control,
    Port,
}

/// Which arguments are keys, counted from 0 after the name.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Keys {
    No,
    One,
    Second,
    Two,
    Every,
    Alternate,
    AllButFirst,
    AllButLast,
    /// This argument is the count of those that follow.
    Counted(usize),
    /// The first, and then as `Counted(1)`.
    Stored,
    /// The first half of what follows `STREAMS`.
    Streams,
}

pub(crate) const WRITES: u16 = 1;
/// It can add a key or lengthen a value: the commands that Redis marks `denyoom`.
pub(crate) const GROWS: u16 = 2 | WRITES;
/// It reads, or with [`WRITES`] writes, keys that it does not name.
pub(crate) const ANY_KEY: u16 = 4;
/// It reads the time. `SET` does so only with options.
pub(crate) const TIMED: u16 = 8;
/// The port tries it again until it has a result.
pub(crate) const BLOCKS: u16 = 16;
/// Lua cannot call it.
pub(crate) const NO_LUA: u16 = 32;
/// It reads, or with [`WRITES`] writes, the count of published messages.
pub(crate) const MESSAGES: u16 = 64;
/// The port runs it even before `AUTH`.
pub(crate) const NO_AUTH: u16 = 128;
/// The port answers it itself, and can queue that reply in a transaction.
pub(crate) const QUEUES: u16 = 256;
/// A connection in RESP2 may send it while it is subscribed.
pub(crate) const SUBSCRIBED: u16 = 512;

macro_rules! verbs {
    ($($verb:ident $name:literal $arity:literal $family:ident $keys:expr, $flags:expr;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Verb {
            $($verb,)*
        }

        pub(crate) const SPECS: &[Spec] = {
            use Keys::*;
            &[$(Spec { verb: Verb::$verb, name: $name, arity: $arity, family: Family::$family, keys: $keys, flags: $flags },)*]
        };
    };
}

verbs! {
    Get "get" 2 Strings One, 0;
    Set "set" -3 Strings One, GROWS | TIMED;
    SetNx "setnx" 3 Strings One, GROWS;
    GetSet "getset" 3 Strings One, GROWS;
    GetDel "getdel" 2 Strings One, WRITES;
    Del "del" -2 Keyspace Every, WRITES;
    Unlink "unlink" -2 Keyspace Every, WRITES;
    Exists "exists" -2 Keyspace Every, 0;
    Type "type" 2 Keyspace One, 0;
    MGet "mget" -2 Strings Every, 0;
    MSet "mset" -3 Strings Alternate, GROWS;
    MSetNx "msetnx" -3 Strings Alternate, GROWS;
    Append "append" 3 Strings One, GROWS;
    StrLen "strlen" 2 Strings One, 0;
    Incr "incr" 2 Strings One, GROWS;
    Decr "decr" 2 Strings One, GROWS;
    IncrBy "incrby" 3 Strings One, GROWS;
    DecrBy "decrby" 3 Strings One, GROWS;
    DbSize "dbsize" 1 Keyspace No, ANY_KEY;
    Scan "scan" -2 Keyspace No, ANY_KEY;
    Keys "keys" 2 Keyspace No, ANY_KEY;
    FlushDb "flushdb" -1 Store No, WRITES | ANY_KEY;
    FlushAll "flushall" -1 Store No, WRITES | ANY_KEY;
    Literal "literal" 0 Control No, NO_LUA;
    // A watch may clear the table of watches, so all replicas must meet it in the same state.
    AddWatches "add-watches" 0 Control No, WRITES | ANY_KEY | NO_LUA;
    DropWatches "drop-watches" 0 Control No, WRITES | NO_LUA;
    Transaction "transaction" 0 Control No, NO_LUA;

    Census "census" 0 Store No, ANY_KEY | NO_LUA;
    Published "published" 0 Store No, MESSAGES | NO_LUA;
    XAwait "await-streams" 0 Streams Streams, NO_LUA;
    Publish "publish" 3 Store No, WRITES | MESSAGES;
    Select "select" 2 Store No, 0;
    SwapDb "swapdb" 3 Store No, WRITES | ANY_KEY;
    Move "move" 3 Store One, WRITES;
    Copy "copy" -3 Store Two, GROWS;
    Time "time" 1 Store No, TIMED;
    Rename "rename" 3 Keyspace Two, WRITES;
    RenameNx "renamenx" 3 Keyspace Two, WRITES;
    RandomKey "randomkey" 1 Keyspace No, ANY_KEY;
    Touch "touch" -2 Keyspace Every, 0;
    Object "object" -2 Keyspace Second, 0;
    Memory "memory" -2 Keyspace Second, 0;
    Sort "sort" -2 Sort One, GROWS | ANY_KEY;
    SortRo "sort_ro" -2 Sort One, ANY_KEY;

    Expire "expire" -3 Expiry One, WRITES | TIMED;
    PExpire "pexpire" -3 Expiry One, WRITES | TIMED;
    ExpireAt "expireat" -3 Expiry One, WRITES | TIMED;
    PExpireAt "pexpireat" -3 Expiry One, WRITES | TIMED;
    Persist "persist" 2 Expiry One, WRITES;
    Ttl "ttl" 2 Expiry One, TIMED;
    PTtl "pttl" 2 Expiry One, TIMED;
    ExpireTime "expiretime" 2 Expiry One, 0;
    PExpireTime "pexpiretime" 2 Expiry One, 0;

    SetEx "setex" 4 Strings One, GROWS | TIMED;
    PSetEx "psetex" 4 Strings One, GROWS | TIMED;
    GetEx "getex" -2 Strings One, WRITES | TIMED;
    GetRange "getrange" 4 Strings One, 0;
    SubStr "substr" 4 Strings One, 0;
    SetRange "setrange" 4 Strings One, GROWS;
    IncrByFloat "incrbyfloat" 3 Strings One, GROWS;
    Lcs "lcs" -3 Strings Two, 0;
    SetBit "setbit" 4 Bits One, GROWS;
    GetBit "getbit" 3 Bits One, 0;
    BitCount "bitcount" -2 Bits One, 0;
    BitPos "bitpos" -3 Bits One, 0;
    BitOp "bitop" -4 Bits AllButFirst, GROWS;
    BitField "bitfield" -2 Bits One, GROWS;
    BitFieldRo "bitfield_ro" -2 Bits One, 0;

    HSet "hset" -4 Hashes One, GROWS;
    HMSet "hmset" -4 Hashes One, GROWS;
    HSetNx "hsetnx" 4 Hashes One, GROWS;
    HGet "hget" 3 Hashes One, 0;
    HMGet "hmget" -3 Hashes One, 0;
    HDel "hdel" -3 Hashes One, WRITES;
    HLen "hlen" 2 Hashes One, 0;
    HStrLen "hstrlen" 3 Hashes One, 0;
    HExists "hexists" 3 Hashes One, 0;
    HKeys "hkeys" 2 Hashes One, 0;
    HVals "hvals" 2 Hashes One, 0;
    HGetAll "hgetall" 2 Hashes One, 0;
    HIncrBy "hincrby" 4 Hashes One, GROWS;
    HIncrByFloat "hincrbyfloat" 4 Hashes One, GROWS;
    HRandField "hrandfield" -2 Hashes One, 0;
    HScan "hscan" -3 Hashes One, 0;

    LPush "lpush" -3 Lists One, GROWS;
    RPush "rpush" -3 Lists One, GROWS;
    LPushX "lpushx" -3 Lists One, GROWS;
    RPushX "rpushx" -3 Lists One, GROWS;
    LPop "lpop" -2 Lists One, WRITES;
    RPop "rpop" -2 Lists One, WRITES;
    LLen "llen" 2 Lists One, 0;
    LIndex "lindex" 3 Lists One, 0;
    LSet "lset" 4 Lists One, GROWS;
    LRange "lrange" 4 Lists One, 0;
    LTrim "ltrim" 4 Lists One, WRITES;
    LRem "lrem" 4 Lists One, WRITES;
    LInsert "linsert" 5 Lists One, GROWS;
    LPos "lpos" -3 Lists One, 0;
    LMove "lmove" 5 Lists Two, GROWS;
    RPopLPush "rpoplpush" 3 Lists Two, GROWS;
    LMPop "lmpop" -4 Lists Counted(0), WRITES;
    BLPop "blpop" -3 Lists AllButLast, WRITES | BLOCKS | NO_LUA;
    BRPop "brpop" -3 Lists AllButLast, WRITES | BLOCKS | NO_LUA;
    BLMove "blmove" 6 Lists Two, GROWS | BLOCKS | NO_LUA;
    BRPopLPush "brpoplpush" 4 Lists Two, GROWS | BLOCKS | NO_LUA;
    BLMPop "blmpop" -5 Lists Counted(1), WRITES | BLOCKS;

    SAdd "sadd" -3 Sets One, GROWS;
    SRem "srem" -3 Sets One, WRITES;
    SMove "smove" 4 Sets Two, WRITES;
    SIsMember "sismember" 3 Sets One, 0;
    SMIsMember "smismember" -3 Sets One, 0;
    SCard "scard" 2 Sets One, 0;
    SMembers "smembers" 2 Sets One, 0;
    SPop "spop" -2 Sets One, WRITES;
    SRandMember "srandmember" -2 Sets One, 0;
    SScan "sscan" -3 Sets One, 0;
    SInter "sinter" -2 Algebra Every, 0;
    SUnion "sunion" -2 Algebra Every, 0;
    SDiff "sdiff" -2 Algebra Every, 0;
    SInterStore "sinterstore" -3 Algebra Every, GROWS;
    SUnionStore "sunionstore" -3 Algebra Every, GROWS;
    SDiffStore "sdiffstore" -3 Algebra Every, GROWS;
    SInterCard "sintercard" -3 Algebra Counted(0), 0;

    ZAdd "zadd" -4 Sorted One, GROWS;
    ZIncrBy "zincrby" 4 Sorted One, GROWS;
    ZRem "zrem" -3 Sorted One, WRITES;
    ZCard "zcard" 2 Sorted One, 0;
    ZScore "zscore" 3 Sorted One, 0;
    ZMScore "zmscore" -3 Sorted One, 0;
    ZRank "zrank" 3 Sorted One, 0;
    ZRevRank "zrevrank" 3 Sorted One, 0;
    ZPopMin "zpopmin" -2 Sorted One, WRITES;
    ZPopMax "zpopmax" -2 Sorted One, WRITES;
    ZMPop "zmpop" -4 Sorted Counted(0), WRITES;
    BZPopMin "bzpopmin" -3 Sorted AllButLast, WRITES | BLOCKS | NO_LUA;
    BZPopMax "bzpopmax" -3 Sorted AllButLast, WRITES | BLOCKS | NO_LUA;
    BZMPop "bzmpop" -5 Sorted Counted(1), WRITES | BLOCKS;
    ZRandMember "zrandmember" -2 Sorted One, 0;
    ZScan "zscan" -3 Sorted One, 0;
    ZRange "zrange" -4 Ranges One, 0;
    ZRevRange "zrevrange" -4 Ranges One, 0;
    ZRangeByScore "zrangebyscore" -4 Ranges One, 0;
    ZRevRangeByScore "zrevrangebyscore" -4 Ranges One, 0;
    ZRangeByLex "zrangebylex" -4 Ranges One, 0;
    ZRevRangeByLex "zrevrangebylex" -4 Ranges One, 0;
    ZRangeStore "zrangestore" -5 Ranges Two, GROWS;
    ZCount "zcount" 4 Ranges One, 0;
    ZLexCount "zlexcount" 4 Ranges One, 0;
    ZRemRangeByRank "zremrangebyrank" 4 Ranges One, WRITES;
    ZRemRangeByScore "zremrangebyscore" 4 Ranges One, WRITES;
    ZRemRangeByLex "zremrangebylex" 4 Ranges One, WRITES;
    ZInter "zinter" -3 Algebra Counted(0), 0;
    ZUnion "zunion" -3 Algebra Counted(0), 0;
    ZDiff "zdiff" -3 Algebra Counted(0), 0;
    ZInterStore "zinterstore" -4 Algebra Stored, GROWS;
    ZUnionStore "zunionstore" -4 Algebra Stored, GROWS;
    ZDiffStore "zdiffstore" -4 Algebra Stored, GROWS;
    ZInterCard "zintercard" -3 Algebra Counted(0), 0;

    XAdd "xadd" -5 Streams One, GROWS | TIMED;
    XLen "xlen" 2 Streams One, 0;
    XRange "xrange" -4 Streams One, 0;
    XRevRange "xrevrange" -4 Streams One, 0;
    XDel "xdel" -3 Streams One, WRITES;
    XTrim "xtrim" -4 Streams One, WRITES;
    XSetId "xsetid" -3 Streams One, GROWS;
    XInfo "xinfo" -2 Streams Second, 0;
    XRead "xread" -4 Streams Streams, BLOCKS;

    Eval "eval" -3 Lua Counted(1), WRITES | ANY_KEY | TIMED | NO_LUA;
    EvalSha "evalsha" -3 Lua Counted(1), WRITES | ANY_KEY | TIMED | NO_LUA;
    EvalRo "eval_ro" -3 Lua Counted(1), WRITES | ANY_KEY | TIMED | NO_LUA;
    EvalShaRo "evalsha_ro" -3 Lua Counted(1), WRITES | ANY_KEY | TIMED | NO_LUA;
    Script "script" -2 Lua No, WRITES | ANY_KEY | NO_LUA;

    Ping "ping" -1 Port No, QUEUES | SUBSCRIBED;
    Echo "echo" 2 Port No, QUEUES;
    Info "info" -1 Port No, QUEUES | NO_LUA;
    Hello "hello" -1 Port No, NO_AUTH | NO_LUA;
    Auth "auth" -2 Port No, NO_AUTH | NO_LUA;
    Quit "quit" -1 Port No, NO_AUTH | SUBSCRIBED | NO_LUA;
    Reset "reset" 1 Port No, NO_AUTH | SUBSCRIBED | NO_LUA;
    Client "client" -2 Port No, NO_LUA;
    Command "command" -1 Port No, QUEUES | NO_LUA;
    Config "config" -2 Port No, NO_LUA;
    Function "function" -2 Port No, NO_LUA;
    Multi "multi" 1 Port No, NO_LUA;
    Exec "exec" 1 Port No, NO_LUA;
    Discard "discard" 1 Port No, NO_LUA;
    Watch "watch" -2 Port Every, NO_LUA;
    Unwatch "unwatch" 1 Port No, NO_LUA;
    Subscribe "subscribe" -2 Port No, SUBSCRIBED | NO_LUA;
    PSubscribe "psubscribe" -2 Port No, SUBSCRIBED | NO_LUA;
    Unsubscribe "unsubscribe" -1 Port No, SUBSCRIBED | NO_LUA;
    PUnsubscribe "punsubscribe" -1 Port No, SUBSCRIBED | NO_LUA;
    PubSub "pubsub" -2 Port No, QUEUES | NO_LUA;
}

const NAME_SLOTS: usize = 1024;
const _: () = assert!(SPECS.len() < u8::MAX as usize);

/// It ignores the case of letters.
const fn slot_of(name: &[u8]) -> usize {
    let (mut hash, mut at) = (0usize, 0);
    while at < name.len() {
        hash = hash.wrapping_mul(31).wrapping_add((name[at] | 0x20) as usize);
        at += 1;
    }
    hash % NAME_SLOTS
}

/// The numbers of the verbs that clients may send, by linear probing.
static BY_NAME: [u8; NAME_SLOTS] = {
    let (mut slots, mut number) = ([u8::MAX; NAME_SLOTS], 0);
    while number < SPECS.len() {
        let mut slot = slot_of(SPECS[number].name.as_bytes());
        while slots[slot] != u8::MAX {
            slot = (slot + 1) % NAME_SLOTS;
        }
        if SPECS[number].arity != 0 {
            slots[slot] = number as u8;
        }
        number += 1;
    }
    slots
};

impl Spec {
    #[inline]
    pub fn named(name: &[u8]) -> Option<&'static Spec> {
        let slots =
            (slot_of(name.get(..32).unwrap_or(name))..).map(|slot| BY_NAME[slot % NAME_SLOTS]);
        (slots.map_while(|number| SPECS.get(usize::from(number))))
            .find(|spec| name.eq_ignore_ascii_case(spec.name.as_bytes()))
    }

    #[inline]
    pub fn has(&self, flags: u16) -> bool {
        self.flags & flags == flags
    }

    /// Whether it takes so many words, its name included.
    #[inline]
    pub fn takes(&self, words: usize) -> bool {
        if self.arity <= 0 {
            words >= self.arity.unsigned_abs() as usize
        } else {
            words == self.arity as usize
        }
    }

    pub fn arity_error(&self) -> String {
        format!("ERR wrong number of arguments for '{}' command", self.name)
    }

    /// Whether the first feature level has it.
    #[inline]
    pub fn is_narrow(&self) -> bool {
        self.verb as u8 <= Verb::Transaction as u8
    }

    /// All that the command takes for keys, and perhaps more if it is malformed.
    #[inline]
    pub fn keys<'a>(
        &self,
        arguments: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
    ) -> impl Iterator<Item = &'a [u8]> {
        let counted = |at: usize| {
            let count =
                arguments.clone().nth(at).and_then(integer).and_then(|count| count.try_into().ok());
            at + 1..(at + 1).saturating_add(count.unwrap_or(0))
        };
        let (keys, all) = (self.keys, arguments.len());
        let places = match keys {
            Keys::No => 0..0,
            Keys::One => 0..1,
            Keys::Second => 1..2,
            Keys::Two => 0..2,
            Keys::Every | Keys::Alternate => 0..all,
            Keys::AllButFirst => 1..all,
            Keys::AllButLast => 0..all.saturating_sub(1),
            Keys::Counted(at) => counted(at),
            Keys::Stored => counted(1),
            Keys::Streams => {
                let marker =
                    arguments.clone().position(|word| word.eq_ignore_ascii_case(b"streams"));
                marker.map_or(0..0, |at| at + 1..(at + 1 + all) / 2)
            }
        };
        let is_key = move |at: usize| match keys {
            Keys::Alternate => at.is_multiple_of(2),
            _ => at >= places.start || (at == 0 && keys == Keys::Stored),
        };
        (0..places.end).zip(arguments).filter_map(move |(at, word)| is_key(at).then_some(word))
    }
}

impl Verb {
    #[inline]
    pub fn spec(self) -> &'static Spec {
        &SPECS[self as usize]
    }
}
