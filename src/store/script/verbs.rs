//! The steps that a script can hold. A verb's number is stored in logs, so new ones go at the end.

use super::Arguments;

pub(crate) struct Spec {
    pub verb: Verb,
    /// As Redis names it.
    pub name: &'static str,
    /// As Redis counts it: the words with the name, or minus the least. 0 if no client may send it.
    pub arity: i32,
    /// The distance between its keys; 0 for none, and `ONE` if only the first argument is a key.
    pub stride: usize,
}

const ONE: usize = usize::MAX;

macro_rules! verbs {
    ($($verb:ident $name:literal $arity:literal $stride:expr,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Verb {
            $($verb,)*
        }

        pub(crate) const SPECS: &[Spec] = &[$(Spec { verb: Verb::$verb, name: $name, arity: $arity, stride: $stride },)*];
    };
}

verbs! {
    Get "get" 2 ONE,
    Set "set" -3 ONE,
    SetNx "setnx" 3 ONE,
    GetSet "getset" 3 ONE,
    GetDel "getdel" 2 ONE,
    Del "del" -2 1,
    Unlink "unlink" -2 1,
    Exists "exists" -2 1,
    Type "type" 2 ONE,
    MGet "mget" -2 1,
    MSet "mset" -3 2,
    MSetNx "msetnx" -3 2,
    Append "append" 3 ONE,
    StrLen "strlen" 2 ONE,
    Incr "incr" 2 ONE,
    Decr "decr" 2 ONE,
    IncrBy "incrby" 3 ONE,
    DecrBy "decrby" 3 ONE,
    DbSize "dbsize" 1 0,
    Scan "scan" -2 0,
    Keys "keys" 2 0,
    FlushDb "flushdb" -1 0,
    FlushAll "flushall" -1 0,
    Literal "literal" 0 0,
    Watch "watch" 0 0,
    Unwatch "unwatch" 0 0,
    Exec "exec" 0 0,
}

impl Verb {
    /// Whether it can add a key or lengthen a value: the commands that Redis marks `denyoom`.
    pub(super) fn may_grow(self) -> bool {
        use Verb::*;
        matches!(
            self,
            Set | SetNx | GetSet | MSet | MSetNx | Append | Incr | Decr | IncrBy | DecrBy
        )
    }

    #[inline]
    pub(super) fn keys(self, arguments: Arguments<'_>) -> impl Iterator<Item = &[u8]> {
        let (stride, count) = match SPECS[self as usize].stride {
            0 => (1, 0),
            ONE => (1, 1),
            stride => (stride, usize::MAX),
        };
        arguments.step_by(stride).take(count)
    }
}
