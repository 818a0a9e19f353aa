use std::collections::BTreeSet;

use shardkeep_resp::{Args, CommandList, Reply};

use super::*;
use crate::{Functions, Host, LogLevel, Scripts};

fn key_places(name: &[u8], _: Option<&[u8]>) -> Option<KeyPlaces> {
    match &name.to_ascii_lowercase()[..] {
        b"time" => Some(KeyPlaces::None),
        b"get" | b"set" => Some(KeyPlaces::Range { first: 1, last: Some(1), step: 1 }),
        b"del" => Some(KeyPlaces::Range { first: 1, last: None, step: 1 }),
        b"mset" => Some(KeyPlaces::Range { first: 1, last: None, step: 2 }),
        b"zunionstore" => Some(KeyPlaces::Counted { count_at: 2, has_destination: true }),
        _ => None,
    }
}

fn call_of(code: &str) -> CommandList {
    CommandList::of(&["EVAL", code, "2", "k1", "k2", "a1", "a2"].map(str::as_bytes))
}

/// With a star after a prefix.
fn undeclared(reach: &Reach) -> Vec<String> {
    let (call, mut keys) = (call_of(""), Vec::new());
    reach.visit(Invocation { args: call.get(0), key_count: 2 }, |key, is_prefix| {
        keys.push(format!("{}{}", key.escape_ascii(), if is_prefix { "*" } else { "" }));
    });
    keys.sort_unstable();
    keys
}

/// Notes the keys of GET, SET and DEL.
#[derive(Default)]
struct Recorder(BTreeSet<Vec<u8>>);

impl Host for Recorder {
    fn call(&mut self, args: Args<'_>, reply: &mut Reply<'_>) {
        self.0
            .extend(args.from(1).take(if args[0] == *b"del" { 99 } else { 1 }).map(<[u8]>::to_vec));
        reply.bulk("stored");
    }

    fn may_call(&mut self, _: Args<'_>) -> Option<bool> {
        Some(true)
    }

    fn log(&mut self, _: LogLevel, _: &str) {}

    fn check_in(&mut self) -> Result<(), &'static str> {
        Err("it runs too long")
    }
}

#[test]
fn the_usual_ways_to_name_a_key_are_proven() {
    let cases: &[(&str, &[&str])] = &[
        ("return 1", &[]),
        ("return redis.call('GET', KEYS[1])", &[]),
        ("local key, call = KEYS[1], redis.pcall call('set', key, call('time')[1])", &[]),
        ("for i = 1, #KEYS do redis.call('set', KEYS[i], ARGV[i]) end", &[]),
        ("for _, key in ipairs(KEYS) do redis.call('get', key) end", &[]),
        ("for _, key in next, KEYS do redis.call('get', key) end", &[]),
        ("local a, b = unpack(KEYS) redis.call('mset', a, ARGV[1], b, {})", &[]),
        ("return redis.call('del', unpack(KEYS))", &[]),
        ("redis.call('set', KEYS[1], unpack(ARGV)) return table.concat(KEYS)", &[]),
        ("redis.call(ARGV[1] == 'x' and 'get' or 'del', KEYS[2] or KEYS[1])", &[]),
        (
            "local function get(...) return redis.call('get', ...) end get(KEYS[1]) get(KEYS[2])",
            &[],
        ),
        ("local function key() return KEYS[1] end pcall(redis.call, 'get', key())", &[]),
        ("local key = KEYS[1] table.sort({}, function() redis.call('get', key) end)", &[]),
        ("redis.call('zunionstore', KEYS[1], 1, KEYS[2], 'WEIGHTS', 3)", &[]),
        ("redis.call('zunionstore', KEYS[1], #KEYS, unpack(KEYS))", &[]),
        ("redis.call('set', KEYS[1], cjson.encode({math.random(), cjson.decode(ARGV[1])}))", &[]),
        ("redis.call('del', 'fixed', 7, ARGV[2], ARGV[3])", &["7", "a2", "fixed"]),
        ("redis.call('del', KEYS[1] .. ':' .. 5, 'rate:' .. ARGV[1])", &["k1:5", "rate:a1"]),
        ("for _, key in pairs(KEYS) do redis.call('get', key .. ':n') end", &["k1:n", "k2:n"]),
        ("redis.call('get', KEYS[2] .. ':' .. redis.call('get', KEYS[1]) .. '!')", &["k2:*"]),
    ];
    for (code, expected) in cases {
        let reach = Reach::of_script(code.as_bytes(), &key_places).expect(code);
        assert_eq!(undeclared(&reach), *expected, "{code}");
    }
}

#[test]
fn what_could_reach_any_key_or_outlast_the_script_is_not_proven() {
    for code in [
        "redis.call('get', redis.call('get', KEYS[1]))",
        "redis.call(ARGV[1], KEYS[1])",
        "redis.call(unpack(ARGV))",
        "redis.call('keys', '*')",
        "redis.call('del', KEYS[1], unpack(ARGV))",
        "redis.call('mset', KEYS[1], 'v', unpack(ARGV))",
        "redis.call('zunionstore', KEYS[1], ARGV[1], KEYS[2], tostring(1))",
        "redis.call('get', tostring(KEYS[3]))",
        "redis.call('get', KEYS[1]:upper())",
        "redis.call('get', -0)",
        "for key in pairs(KEYS) do redis.call('get', key) end",
        "KEYS[1] = 'other' redis.call('get', KEYS[1])",
        "for i = 1, 2 do redis.call('get', KEYS[1]) table.insert(KEYS, 1, 'other') end",
        "local t = {KEYS} t[1][1] = 'other' redis.call('get', KEYS[1])",
        "local function f(...) arg[1][1] = 'x' end f(KEYS) redis.call('get', KEYS[1])",
        "local _, t = pcall(error, ARGV) t[1] = 'x' redis.call('get', ARGV[1])",
        "local key = KEYS[1] local function f() key = tostring(1) end f() redis.call('get', key)",
        "local key local function f() redis.call('get', key) end key = tostring(1) f()",
        "local function f(key) redis.call('get', key) end string.gsub('x', '.', f)",
        "coroutine.wrap(function() return redis.call end)()('get', 'x')",
        "string.gsub('get', '.+', redis.call)",
        "local t = {redis} t[1].call('get', KEYS[1])",
        "redis['ca' .. 'll']('get', KEYS[1])",
        "for _, f in pairs(redis) do pcall(f, 'get', 'x') end",
        "rawget(redis, 'call')('get', 'x')",
        "_G.redis.call('get', 'x')",
        "getfenv().redis.call('get', 'x')",
        "loadstring(ARGV[1])()",
        "redis.call('get', KEYS[1] .. setmetatable({}, {__concat = tostring}))",
        "math.randomseed(1)",
        "cjson.encode_number_precision(3)",
        "collectgarbage('stop')",
    ] {
        assert!(Reach::of_script(code.as_bytes(), &key_places).is_none(), "{code}");
    }
}

#[test]
fn a_function_is_proven_only_if_it_has_no_state() {
    let library = "#!lua name=lib
        local prefix, count, seen = 'p:', 0, {}
        local function key(id) return prefix .. id end
        local function walk(n) if n > 0 then return walk(n - 1) end end
        local function reader(name) return function(keys) return redis.call(name, keys[1]) end end
        local words = ('a b'):gmatch('%a')
        redis.register_function('made', reader('get'))
        redis.register_function('helped', function(_, args) walk(3) redis.call('get', key(args[2])) end)
        redis.register_function('counts', function() count = count + 1 end)
        redis.register_function('tells', function() return count end)
        redis.register_function('remembers', function(keys) return seen[keys[1]] end)
        redis.register_function('iterates', function() return words() end)";
    let mut functions = Functions::default();
    functions.load(library.as_bytes(), false, &mut Recorder::default()).unwrap();
    let mut keys_of =
        |name: &str| functions.prove(name.as_bytes(), &key_places).map(|it| undeclared(&it.reach));
    assert_eq!(keys_of("MADE"), Some(Vec::new()));
    assert_eq!(keys_of("helped"), Some(vec!["p:a2".to_owned()]));
    for name in ["counts", "tells", "remembers", "iterates", "missing"] {
        assert_eq!(keys_of(name), None, "{name}");
    }
    let meddler = "\nredis.register_function('meddles', function() setfenv(walk, {}) end)";
    let library = format!("{library}{meddler}");
    functions.load(library.as_bytes(), true, &mut Recorder::default()).unwrap();
    assert!(functions.prove(b"made", &key_places).is_none());
}

struct Generator(fastrand::Rng);

impl Generator {
    fn fill(&mut self, templates: &[&str], depth: u32) -> String {
        let template = self.0.choice(templates).unwrap();
        let expand = |sign| match sign {
            'V' => self.0.choice(["a", "b", "c"]).unwrap().to_owned(),
            'F' => self.0.choice(["f", "g"]).unwrap().to_owned(),
            'X' => self.expression(depth),
            'B' => self.block(depth),
            _ => sign.to_string(),
        };
        template.chars().map(expand).collect()
    }

    fn expression(&mut self, depth: u32) -> String {
        const PLAIN: &[&str] =
            &["V", "V", "V", "keys[1]", "keys[2]", "keys[i]", "args[1]", "'x'", "3", "nil"];
        const NESTED: &[&str] = &[
            "(X or X)",
            "(X and X)",
            "(X .. X)",
            "(i == 1 and X or X)",
            "F(X)",
            "F(X, X)",
            "(unpack(keys))",
            "(t[1] or X)",
            "redis.call('get', X)",
            "tostring(X)",
            "select(2, pcall(F, X))",
        ];
        let is_plain = depth == 0 || self.0.u8(..4) > 0;
        self.fill(if is_plain { PLAIN } else { NESTED }, depth.saturating_sub(1))
    }

    fn block(&mut self, depth: u32) -> String {
        const PLAIN: &[&str] = &[
            "V = X",
            "V = X",
            "local V = X",
            "V, V = X, X",
            "local V, V = F(X)",
            "pcall(F, X)",
            "redis.pcall('get', X)",
            "redis.pcall('set', X, X)",
            "redis.pcall('del', X, X)",
            "pcall(redis.call, 'del', X, F(X))",
            "t[1] = X",
            "F = F",
            "local V, V = unpack(keys)",
        ];
        const NESTED: &[&str] = &[
            "if X then B else B end",
            "for i = 1, 2 do B end",
            "for _, V in ipairs(keys) do B end",
            "do B end",
            "F = function(V) B return X, X end",
            "local function F(V, ...) B return ... end",
            "for i = 1, 2 do B if V then break end B end",
            "repeat B i = i + 1 until i > 2",
            "string.gsub('y', '.', F)",
            "pcall(function() B end)",
            "keys[1] = X",
            "keys, args = args, keys",
        ];
        let statement = |_| {
            let is_plain = depth == 0 || self.0.u8(..3) > 0;
            self.fill(if is_plain { PLAIN } else { NESTED }, depth.saturating_sub(1))
        };
        (0..3).map(statement).collect::<Vec<_>>().join("; ")
    }
}

#[test]
fn a_generated_script_touches_no_key_beyond_its_reach() {
    let (mut scripts, mut proven, mut keys_checked) = (Scripts::default(), 0, 0);
    for seed in 0..4000 {
        let code = format!(
            "local keys, args, t, i, a, b, c = KEYS, ARGV, {{}}, 1, KEYS[1], 'x', ARGV[2] \
             local function f(v) return v end local function g() return c end {}",
            Generator(fastrand::Rng::with_seed(seed)).block(3)
        );
        let Some(reach) = Reach::of_script(code.as_bytes(), &key_places) else { continue };
        let (call, mut recorder) = (call_of(&code), Recorder::default());
        let invocation = Invocation { args: call.get(0), key_count: 2 };
        let script = scripts.find_or_cache(code.as_bytes()).expect(&code);
        scripts.run(
            script,
            invocation,
            &mut recorder,
            &mut Reply::new(&mut Vec::new(), Default::default()),
        );
        (proven, keys_checked) = (proven + 1, keys_checked + recorder.0.len());
        recorder.0.retain(|key| key != b"k1" && key != b"k2");
        reach.visit(invocation, |name, is_prefix| {
            recorder.0.retain(|key| key != name && !(is_prefix && key.starts_with(name)));
        });
        assert!(recorder.0.is_empty(), "seed {seed} touches {:?}: {code}", recorder.0);
    }
    assert!(proven > 1000 && keys_checked > 1000, "{proven} scripts, {keys_checked} keys");
}
