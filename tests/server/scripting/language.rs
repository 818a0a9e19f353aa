//! The sandbox, the libraries and the conversions, with Redis as the oracle.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use shardkeep_testkit::{Peer, Server, Value, cmd};

use super::eval;
use crate::support::Shards;

/// One script a line.
const SCRIPTS: &str = r#"
return {1, 2.9, -2.9, 'a', true, false, {}, {{1}}, nil, 7}
return {{ok = 'a\r\nb'}, {err = 'X y'}, {double = 1.5}, {big_number = '12'}, cjson.null, type}
return {{map = {a = {1}}}, {set = {b = 1}}, {verbatim_string = {format = 'md', string = 'x'}}}
redis.setresp(3) return {true, false, redis.call('HGETALL', 'none'), redis.call('SMEMBERS', 'none')}
redis.setresp(3) return type(redis.call('GET', 'none'))
return {redis.call('ECHO', 0.1), redis.call('ECHO', 2^53), redis.call('ECHO', 1e100), redis.call('PING')}
return {redis.error_reply('-A b'), redis.error_reply('word'), redis.status_reply('x'), redis.status_reply()}
return {redis.pcall('nosuch'), redis.pcall('GET'), redis.pcall('MULTI'), redis.pcall(), redis.pcall({})}
return {redis.sha1hex('abc'), redis.LOG_WARNING, redis.REPL_ALL, redis.replicate_commands()}
return redis.call('SELECT', 99)
return {pcall(redis.call, 'INCRBY', 'key', 'x')}
return redis.call('INFO', 'server'):match('redis_version:') .. #redis.call('TIME')
redis.setresp(4)
redis.log(9, 'x')
error('plain')
error({err = 'OWN text'})
error()
local function f() return 1 + f() end return f()
return +
return missing
created = 1
redis.call = nil
getmetatable(_G).__index = nil
getmetatable('').__index.len = nil
return {(pcall(rawset, _G, 'x', 1)), (pcall(setmetatable, _G, {})), (pcall(table.insert, bit, 1))}
local count = 0 for _ in pairs(bit) do count = count + 1 end return {count, type(rawget(_G, 'redis')), (next(os))}
return {loadstring('return 1 + ...')(2), loadstring(string.dump(function() end)) == nil}
local pieces = {'return ', '4'} return load(function() return table.remove(pieces, 1) end)()
return {xpcall(function() error('x') end, function(fault) return fault .. '!' end)}
return {coroutine.wrap(function() coroutine.yield(redis.call('PING')) end)()}
math.randomseed(42) return {math.random(1000), math.random(-5, 5), tostring(math.random())}
math.random(0)
return {bit.tobit(2^32 + 5), bit.bnot(0), bit.band(7, 5, -1), bit.bor(1, '2'), bit.bxor(3, 1), bit.bswap(1)}
return {bit.lshift(1, 33), bit.rshift(-1, 4), bit.arshift(-256, 4), bit.rol(-2, 1), bit.ror(1, 1), bit.tobit(2.5)}
return {bit.tohex(255), bit.tohex(-1, -4), bit.tohex(1, 0), bit.tohex(1, 20)}
bit.band(1, {})
return cjson.encode({1, 0.1, -1e-5, 1e14, 123456789012345678, 1/3, 1e300, 100, true, cjson.null, {}, {a = {}}})
return {cjson.encode('/"\\\0\1\b\t\n\f\r\127\200'), cjson.encode({[1] = 1, [4] = 4}), cjson.encode({[1.5] = 1})}
cjson.encode({[100] = 1})
cjson.encode({[true] = 1})
cjson.encode(type)
cjson.encode(1/0)
local loop = {} loop[1] = loop cjson.encode(loop)
local own = cjson.new() own.encode_number_precision(3) return {own.encode(12345), cjson.encode(12345), own.encode_sparse_array(true)}
return cjson.encode(cjson.decode(' [1, -2.5e3, 0x1f, +1, 007, "\\u00e9\\ud83d\\ude00\\/\\n", {"a": [null, false]}] '))
local faults = {} for at, text in ipairs({'', '[1,]', '[1 2]', '{1}', '{"a" 1}', '{"a":1]', '"a', '"\\x"', '"\\ud800"', 'nul', '-', '1 1', '.5', '1e'}) do faults[at] = select(2, pcall(cjson.decode, text)) end return faults
cjson.decode(string.rep('[', 100000))
return cmsgpack.pack(0, 127, 128, 256, 65536, 2^32, -1, -33, -129, -32769, -2^31 - 1, 0.5, 0.1, 1/0, nil, true, type)
return cmsgpack.pack('', ('x'):rep(32), ('x'):rep(256), {}, {1, {2}}, {a = 1}, {[2] = 1}, {('x'):rep(16):byte(1, -1)})
return cjson.encode({cmsgpack.unpack(cmsgpack.pack(200, -200, 2^40, -2^40, 0.5, 0.1, ('x'):rep(300), {1, {a = false}}))})
local packed = cmsgpack.pack(1, 'two', 3) return {{cmsgpack.unpack_one(packed, 1)}, {cmsgpack.unpack_limit(packed, 5)}}
cmsgpack.unpack('\221\255\255\255\255')
cmsgpack.unpack('\193')
return (pcall(cmsgpack.unpack, '\129\192\1'))
return {struct.pack('>bHi3<Ldf x', -1, 258, -2, 2^40, 1.5, 2.5), struct.pack('!4bisc2c0', 1, 2, 'a', 'bcd', 'ef')}
return {struct.unpack('>hBc0sxI2', '_\255\254\2abcd\0_\1\1', 2)}
return {struct.size('!bdh'), struct.size('c5i8')}
struct.unpack('i', 'a')
struct.pack('?')
struct.pack('i', {})
"#;

#[test]
fn scripts_give_what_they_give_in_redis() {
    let servers = [Shards(4).start(&[]), Server::start(Peer::Redis8.path(), &["--save", ""])];
    for protocol in [2, 3] {
        let mut clients = servers.each_ref().map(Server::client);
        clients.iter_mut().for_each(|client| _ = client.call(cmd!["HELLO", protocol]));
        let differences = SCRIPTS.lines().filter_map(|script| {
            let [ours, redis] = clients.each_mut().map(|client| eval(client, script));
            (ours != redis).then(|| format!("{script}\n  ours:  {ours:?}\n  Redis: {redis:?}\n"))
        });
        let differences: String = differences.collect();
        assert!(differences.is_empty(), "RESP{protocol}:\n{differences}");
    }
}

#[test]
fn excessive_scripts_fail_and_leave_the_sandbox_whole() {
    let server = Shards(1).start(&[]);
    let mut client = server.client();
    let deep = "local deep = {} for _ = 1, 100000 do deep = {deep} end";
    for (script, fault) in [
        ("unpack({}, 0, 2^31 - 1)", "too many results"),
        ("unpack({}, -2^31, 0)", "too many results"),
        ("string.find(('a'):rep(300000), ('a?'):rep(300000))", "pattern too complex"),
        ("local text = ('a'):rep(300000) text:gsub(('a?'):rep(300000), '')", "pattern too complex"),
        ("local function f() return ('a'):gsub('a', f) end f()", "stack overflow"),
        ("local function f() assert(pcall(f)) end f()", "stack overflow"),
        ("local function f() coroutine.wrap(f)() end f()", "stack overflow"),
        ("assert(loadstring(('('):rep(100000)))", "too many syntax levels"),
        ("cmsgpack.unpack(('\\145'):rep(100000))", "stack overflow"),
        ("cmsgpack.unpack(('\\1'):rep(100000))", "stack overflow"),
        ("struct.unpack(('b'):rep(100000), ('a'):rep(100000))", "stack overflow"),
        ("local own = cjson.new() own.decode_max_depth(1e9) own.decode(('['):rep(1e6))", "nested"),
        (
            &format!("{deep} local own = cjson.new() own.encode_max_depth(1e9) own.encode(deep)"),
            "nesting",
        ),
        (
            "loadstring('local s = ... return s' .. ('..s'):rep(150))(('x'):rep(2^24))",
            "enough memory",
        ),
        (
            "local s, all = ('x'):rep(2^20), {} for at = 1, 2000 do all[at] = s end
             redis.call('RPUSH', unpack(all))",
            "too long",
        ),
        ("error({})", "unknown error"),
        ("setfenv(0, {})", "readonly table"),
        ("getfenv(xpcall).redis = nil", "readonly table"),
        ("select(2, pairs(_G)).redis = nil", "readonly table"),
        ("return newproxy", "nonexistent global"),
        ("return io", "nonexistent global"),
    ] {
        let reply = eval(&mut client, script);
        assert!(
            matches!(&reply, Value::Error(text) if text.contains(fault)),
            "{script}: {reply:?}"
        );
    }
    assert_eq!(eval(&mut client, "return redis.call('PING')"), Value::simple("PONG"));

    // By line, since the test client would read this reply by recursion.
    let mut socket = TcpStream::connect(("127.0.0.1", server.port())).unwrap();
    socket.write_all(&cmd!["EVAL", format!("{deep} return deep"), 0].encode()).unwrap();
    let innermost = BufReader::new(socket).lines().map(Result::unwrap).find(|line| line != "*1");
    assert_eq!(innermost.unwrap(), "-ERR reached lua stack limit");
}
