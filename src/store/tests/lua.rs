//! What a Lua script can reach, and how it ends at a limit.

use super::*;

fn eval(store: &mut Store, source: &str) -> String {
    call(store, &["EVAL", source, "0"])
}

/// On a new thread, which has a new interpreter at another address.
fn eval_afresh(source: &str) -> (String, String) {
    let run = || {
        let store = &mut Store::default();
        (eval(store, source), say(store, "GET progress"))
    };
    std::thread::scope(|scope| scope.spawn(run).join().unwrap())
}

#[test]
fn a_script_reaches_no_file_clock_or_bytecode() {
    let store = &mut Store::default();
    for name in [
        "os", "io", "debug", "dofile", "loadfile", "load", "require", "package", "print",
        "newproxy",
    ] {
        assert!(
            eval(store, &format!("return {name}")).contains("nonexistent global variable"),
            "{name}"
        );
    }
    assert!(eval(store, "return loadstring('\\27Lua')").contains("only source text"));
    assert!(eval(store, "\x1bLuaQ").starts_with("-ERR Error compiling script"));
    assert!(eval(store, "x = 1").contains("readonly table"));
    assert_eq!(eval(store, "string.len = nil return 1"), ":1");
    assert_eq!(eval(store, "return ('abc'):len()"), ":3");
}

#[test]
fn an_endless_or_greedy_script_stops_at_the_same_point_everywhere() {
    let store = &mut Store::default();
    for body in [
        "",
        "pcall(function() while true do end end)",
        "xpcall(function() while true do end end, function() while true do end end)",
        "coroutine.wrap(function() for _ = 1, 1e5 do end end)()",
        "all[#all + 1] = ('x'):rep(1e5) .. #all",
        "all[#all + 1] = {}",
        "local _ = long .. 'b'",
        "local _ = long < long",
        "pcall(function() return long + 1 end)",
        "string.rep('', 1e9)",
        "long:find(('a*'):rep(20) .. 'b')",
        "long:find(('a'):rep(1e5) .. 'b', 1, true)",
        "table.insert(all, 1, 0)",
        "table.insert(all, -1e9, 0)",
        "all = {all, all} cjson.encode(all)",
        "collectgarbage()",
        "all[1] = all[1] or long:sub(1, 2000):gmatch('a*b') all[1]()",
        "all[1] = all[1] or ('0'):rep(1e6) math.abs(all[1])",
        "pcall(assert, false, long)",
        "pcall(table.concat, {long, long, false})",
        "local _ = ('b'):rep(1e5):gsub('[' .. long .. ']-', '')",
        "all[#all + 1] = coroutine.wrap(function() end) all[#all](long:byte(1, 7000))",
        "pcall(function() return long:rep(100) .. long:rep(100) end)",
        "redis.call('setrange', 'big', 8e6, 'x') redis.call('del', 'big')",
    ] {
        let source = format!(
            "local all, long = {{}}, ('a'):rep(1e6) for round = 1, 1e15 do if round % 997 == 1 then redis.call('set', 'progress', round) end {body} end"
        );
        let here = (eval(store, &source), say(store, "GET progress"));
        assert!(here.0.contains("the script was stopped"), "{body}: {here:?}");
        assert_eq!(eval_afresh(&source), here, "{body}");
    }
}

#[test]
fn addresses_and_the_collector_repeat_whatever_ran_before() {
    let source = "local by_address, weak, order = {}, setmetatable({}, {__mode = 'k'}), {}
        for number = 1, 3000 do by_address[{}] = number weak[function() return number end] = number end
        for key, number in pairs(by_address) do order[#order + 1] = number .. tostring(key) end
        for _, number in pairs(weak) do order[#order + 1] = number end
        return redis.sha1hex(table.concat(order) .. collectgarbage('count') .. math.random())";
    let (store, expected) = (&mut Store::default(), eval_afresh(source).0);
    assert!(expected.starts_with("$40 "), "{expected}");
    for garbage in ["math.random() return #('x'):rep(1e7)", "error({})"] {
        eval(store, garbage);
        assert_eq!(eval(store, source), expected);
    }
}

/// Each script writes to another kind of memory, or leaves an image that differs in another way.
#[test]
fn nothing_is_left_of_a_script_whichever_runs_next() {
    let probe = "local seen = {tostring({}), collectgarbage('count'), tostring(getmetatable('').__mode)}
        for _, library in ipairs{string, math, table} do for name in pairs(library) do seen[#seen + 1] = name end end
        return table.concat(seen)";
    let locals = Vec::from_iter((0..100).map(|number| format!("local name{number}"))).join(" ");
    let constants = Vec::from_iter((0..3000).map(|number| format!("'text{number}'"))).join(",");
    let sources = [
        probe,
        "return tostring({})",
        "string.len = nil math.more = {} table[1] = 1 rawset(_G, 'new', 1) return tostring({})",
        "getmetatable('').__mode = 'k' setmetatable(math, {}) setfenv(pcall, {}) return tostring({})",
        "for _, library in ipairs{string, math, table, coroutine} do table.insert(library, 1) end",
        "setmetatable({}, {__newindex = math}).pi = 3 pcall(rawset, getfenv(pcall), 'type', 1)",
        "",
        "pcall(setfenv, math.abs, {}) return tostring({})",
        "for number = 1, 40 do local _ = 'rehashed' .. number end return tostring({})",
        "for number = 1, 700 do local _ = {} end return tostring({})",
        "collectgarbage() collectgarbage() return tostring({})",
        "collectgarbage('step') return tostring({})",
        "local function deep(n) return n > 0 and (deep(n - 1)) end deep(50) return tostring({})",
        "return coroutine.wrap(function() return loadstring('return tostring({})')() end)()",
        "return redis.call('no-such-command')",
        "this does not compile",
        &format!("{locals} return tostring({{}})"),
        &format!("local _ = {{{constants}}} return tostring({{}})"),
    ];
    let expected = sources.map(|source| eval_afresh(source).0);
    let store = &mut Store::default();
    for first in 0..sources.len() {
        for at in (0..sources.len()).flat_map(|second| [first, second]) {
            assert_eq!(eval(store, sources[at]), expected[at], "{first}, {at}");
        }
    }
}

#[test]
fn deep_nesting_is_an_error_and_no_crash() {
    let store = &mut Store::default();
    for (source, words) in [
        ("local function f() return 1 + f() end return f()", "stack overflow"),
        ("local function f() return ('a'):gsub('a', f) end return f()", "nested too deeply"),
        ("local function f() coroutine.wrap(f)() end f()", "overflow"),
        ("return ('a'):rep(1e5):find(('a?'):rep(1e4))", "pattern too complex"),
        ("return string.find(0 / 0, '^%-?n' .. ('x*'):rep(1e5))", "pattern too complex"),
        ("return select('#', pcall(string.byte, ('x'):rep(100), 1, -1))", ":101"),
        ("return cjson.decode(('['):rep(1e5))", "too many nested"),
        ("return cmsgpack.unpack(('\\145'):rep(1e5))", "nested too deeply"),
        ("local a = {} a[1] = a return a", "reached lua stack limit"),
        ("local a = {} a[1] = a return cjson.encode(a)", "excessive nesting"),
        ("return unpack({}, -2^31, 2^31 - 1)", "too many results"),
        ("return {cmsgpack.unpack(('\\1'):rep(1e5))}", "too many values"),
        ("return cmsgpack.unpack('\\129\\192\\1')", "index is nil"),
    ] {
        assert!(eval(store, source).contains(words), "{source}: {}", eval(store, source));
    }
}

#[test]
fn the_libraries_take_any_bytes() {
    let (store, mut random) = (&mut Store::default(), fastrand::Rng::with_seed(1));
    let source = b"for _, f in ipairs{cjson.decode, cmsgpack.unpack, cmsgpack.unpack_one, struct.size, struct.pack, struct.unpack,
        string.find, string.match, string.gsub, bit.tohex} do pcall(f, ARGV[1], ARGV[2], 1) end return 1";
    let alphabet = b"[]{}\",:\\u0d8 19.-e%bf()^$*+?!<>icsx\0\x81\x92\xa1\xc0\xcb\xd3\xdb\xdd\xff";
    for _ in 0..20_000 {
        let [one, other] = [0; 2].map(|_| {
            Vec::from_iter((0..random.usize(..9)).map(|_| alphabet[random.usize(..alphabet.len())]))
        });
        let mut reply = Vec::new();
        store.apply(&wide(&[&b"EVAL"[..], source, b"0", &one, &other], 0), &mut reply);
        assert_eq!(reply[4..], *b":1\r\n", "{} {}", one.escape_ascii(), other.escape_ascii());
    }
}
