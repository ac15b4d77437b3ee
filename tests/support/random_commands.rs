//! Random Redis commands on a few keys of every type.

/// A lower-case letter stands for a word of that kind. These get the same reply from any server.
pub const EXACT: &str = "GET k|SET k v|SET k v o|set k v o o|SET k v PXAT 4102444800000|SET k v o EXAT 5102444800|SET k v KEEPTTL|SETNX k v|GETSET k v|GETDEL k|\
    GETEX k PXAT t|GETEX k PERSIST|GETEX k o|SETEX k 0 v|DEL k k|UNLINK k|EXISTS k k k|TOUCH k k|TYPE k|MGET k k|MSET k v k v|MSET k v k|\
    MSETNX k v k v|MSETNX k v k|APPEND k v|STRLEN k|INCR k|DECR k|INCRBY k v|DECRBY k v|INCRBYFLOAT k f|GETRANGE k i i|SETRANGE k i v|\
    LCS k k|LCS k k IDX WITHMATCHLEN|LCS k k LEN|SETBIT k i b|GETBIT k i|BITCOUNT k|BITCOUNT k i i u|BITPOS k b|BITPOS k b i|BITPOS k b i i u|\
    BITOP AND k k k|BITOP XOR k k k k|BITOP OR k k k|BITOP NOT k k|BITFIELD k GET w i SET w i v|BITFIELD k OVERFLOW y INCRBY w i v|\
    BITFIELD k OVERFLOW y SET w #1 i|BITFIELD_RO k GET w i|RENAME k k|RENAMENX k k|COPY k k|COPY k k DB b REPLACE|MOVE k b|SWAPDB b b|DBSIZE|\
    PEXPIREAT k t|EXPIREAT k t o|PEXPIREAT k t o|EXPIRE k -1 o|PERSIST k|EXPIRETIME k|PEXPIRETIME k|\
    HSET H m v|HSET H m v m v|HSET H m v m|HMSET H m v|HSETNX H m v|HGET H m|HMGET H m m|HDEL H m m|HLEN H|HSTRLEN H m|HEXISTS H m|\
    HINCRBY H m v|HINCRBYFLOAT H m f|\
    LPUSH L m|RPUSH L m m m|LPUSH L m m|LPUSHX L m|RPUSHX L m m|LPOP L|RPOP L|LPOP L i|RPOP L i|LLEN L|LINDEX L i|LSET L i m|LRANGE L i i|\
    LRANGE L 0 -1|LTRIM L i i|LREM L i m|LINSERT L BEFORE m m|LINSERT L after m m|LPOS L m|LPOS L m RANK i COUNT i MAXLEN i|LMOVE L L e e|\
    RPOPLPUSH L L|LMPOP 2 L L e|LMPOP i L e COUNT i|BLPOP L L -1|SORT L ALPHA LIMIT i i|SORT L|SORT L ALPHA DESC STORE k|\
    SORT_RO L BY nosort GET # GET * GET h*->a|\
    SADD S m|SADD S m m m|SREM S m m|SMOVE S S m|SISMEMBER S m|SMISMEMBER S m m|SCARD S|SINTERSTORE S S S|SUNIONSTORE S S S|\
    SDIFFSTORE S S S|SINTERCARD 2 S S LIMIT i|\
    ZADD Z f m|ZADD Z f m f m f m|ZADD Z o f m|ZADD Z o o f m f m|ZADD Z INCR o f m|ZINCRBY Z f m|ZREM Z m m|ZCARD Z|ZSCORE Z m|ZMSCORE Z m m|\
    ZRANK Z m|ZREVRANK Z m|ZPOPMIN Z|ZPOPMAX Z i|ZMPOP 2 Z Z MIN COUNT i|ZRANGE Z i i|ZRANGE Z 0 -1 WITHSCORES|ZREVRANGE Z i i WITHSCORES|\
    ZRANGE Z r r BYSCORE REV LIMIT i i|ZRANGEBYSCORE Z r r WITHSCORES LIMIT i i|ZREVRANGEBYSCORE Z r r|ZRANGESTORE Z Z i i|ZCOUNT Z r r|\
    ZREMRANGEBYRANK Z i i|ZREMRANGEBYSCORE Z r r|ZUNION 2 Z S WITHSCORES|ZINTER 2 Z Z WEIGHTS f f WITHSCORES|ZDIFF 2 Z Z WITHSCORES|\
    ZUNIONSTORE Z 2 Z Z AGGREGATE MAX|ZINTERSTORE Z 2 Z S|ZDIFFSTORE Z i Z Z|ZINTERCARD 2 Z Z|\
    ZADD lex 0 m 0 m|ZRANGEBYLEX lex x x|ZREVRANGEBYLEX lex x x LIMIT i i|ZLEXCOUNT lex x x|ZREMRANGEBYLEX lex x x|\
    XADD X d m v|XADD X d m v m v|XADD X MAXLEN i d m v|XADD X NOMKSTREAM MINID d d m v|XLEN X|XRANGE X g g|XREVRANGE X g g COUNT i|XDEL X d d|\
    XTRIM X MAXLEN i|XTRIM X MINID d|XSETID X d|XREAD COUNT i STREAMS X X d d|\
    EVAL j 1 k v|EVAL j 2 L H m|EVAL_RO j 1 k v|GET|GET k k|SCAN z|SCAN 0 COUNT 0";

/// These reply with a list whose order is not defined.
pub const UNORDERED: &str =
    "KEYS p|SMEMBERS S|SINTER S S|SUNION S S|SDIFF S S|HKEYS H|HVALS H|HGETALL H";

const LUA: &str = "return redis.pcall('get', KEYS[1])|return {redis.pcall('lpush', KEYS[1], ARGV[1]).err == nil, 2.7, false, nil, 1}|\
    return cjson.encode(cjson.decode(cjson.encode({1, ARGV[1], {a = 0.5}})))|return cmsgpack.pack(ARGV, -200, 1.5, 2^40, {a = {}})|\
    return {cmsgpack.unpack(cmsgpack.pack(ARGV[1], -70000, {true}))}|return {struct.unpack('>I2!4i4s', struct.pack('>I2!4i4s', 7, -9, ARGV[1]))}|\
    return {bit.tohex(bit.rol(-77, 9)), bit.bxor(5, 2^31), bit.arshift(-256, 4)}|return {string.find(ARGV[1], '(%d+)%f[%D]')}|\
    return (ARGV[1]:gsub('[^%w]', '<%0>'))|redis.setresp(3) return redis.pcall('hmget', KEYS[#KEYS], ARGV[1])|return {err = ARGV[1] .. ' x'}|\
    return redis.call('incr', 'n') + nil|return redis.call('hlen', KEYS[1])|return redis.sha1hex(ARGV[1])";

/// One of `shapes`. A key is usually of the type that its command takes.
pub fn random_words(shapes: &'static str, random: &mut fastrand::Rng) -> Vec<String> {
    let mut pick = |choices: &'static str| {
        choices.split('|').nth(random.usize(..choices.split('|').count())).unwrap()
    };
    let shape = pick(shapes);
    let word = |kind: &'static str| match kind {
        "k" => pick("a|b|ab|a*|c|a|b|ab|c|h1|l1|s1|z1|x1"),
        "H" => pick("h1|h1|h1|h2|h2|h2|a"),
        "L" => pick("l1|l1|l1|l2|l2|l2|l3|b"),
        "S" => pick("s1|s1|s1|s2|s2|s2|s3|c"),
        "Z" => pick("z1|z1|z1|z2|z2|z2|z3|ab"),
        "X" => pick("x1|x1|x1|x2|x2|x2|a*"),
        "v" => pick("1|-7|0|-0|+1|01|x y||9223372036854775807|-9223372036854775808|é\r\n|2.5"),
        "m" => pick("a|b|c|d|1|2|-3||long1|long2|long3|long4"),
        "i" => pick("0|0|1|1|2|3|9|-1|-1|-2|-5|40|no"),
        "b" => pick("0|1|1|0|16"),
        "f" => pick("1|2|2|-3|0.5|1.1|-7e3|inf|-inf|no"),
        "r" => pick("1|2|(1|(2|0.5|-inf|+inf|-inf|+inf|no"),
        "x" => pick("-|+|-|+|[a|(a|[c|(long3|[|no"),
        "t" => pick("4102444800000|4102444800600|5102444800|1|0|no"),
        "d" => pick("0|1|2-1|2-*|3-5|5-*|7|9-9|9-*|no"),
        "g" => pick("-|+|-|+|2|(2-1|5-0|no"),
        "o" => pick("NX|xx|GET|GT|lt|CH|nonsense"),
        "e" => pick("LEFT|right|left|RIGHT|no"),
        "u" => pick("BIT|byte"),
        "w" => pick("u1|i5|u8|i16|u63|i64|u64"),
        "y" => pick("WRAP|SAT|FAIL"),
        "p" => pick("*|a*|?|*b|[a-b]|[^a]*|a\\*|[b|a?*|[c-a]"),
        "j" => pick(LUA),
        word => word,
    };
    // A few of these make a collection large.
    let lengthen =
        |word: &str| if word.starts_with("long") { word.repeat(80) } else { word.to_owned() };
    shape.split(' ').map(word).map(lengthen).collect()
}
